import numpy as np

from pesims_gpu.analysis.figures import most_detailed


def test_the_zoom_goes_to_structure_and_not_to_a_bright_edge():
    image = np.zeros((300, 300))
    image[:, 200:] = 1000
    image[40:120, 30:110] = 60 + 60 * np.sin(np.arange(80))
    rows, columns = most_detailed(image, 60, 6)
    assert (30 < rows.start < 70, 20 < columns.start < 60) == (True, True)
