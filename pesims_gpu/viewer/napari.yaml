name: pesims-gpu
display_name: PE-SIMS
categories: [Image Processing]
contributions:
  commands:
    - id: pesims-gpu.reader
      title: Open an acquisition or a result
      python_name: pesims_gpu.viewer.layers:reader_for
    - id: pesims-gpu.sample
      title: Simulate a stack
      python_name: pesims_gpu.viewer.sample:simulated
    - id: pesims-gpu.panel
      title: Reconstruct
      python_name: pesims_gpu.viewer.panel:Panel
  readers:
    - command: pesims-gpu.reader
      accepts_directories: true
      filename_patterns: ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.tf2", "*.stk", "*.lsm", "*.ome", "*.dv", "*.r3d",
        "*.mrc", "*.mrcs", "*.h5", "*.hdf5", "*.hdf", "*.he5", "*.nd2", "*.czi", "*.lif", "*.npy", "*.mat", "*.zarr",
        "*.png", "*.bmp", "*.pgm", "*.ppm", "*.jpg", "*.jpeg"]
  sample_data:
    - key: filaments
      display_name: Filaments under a scan of spots
      command: pesims-gpu.sample
  widgets:
    - command: pesims-gpu.panel
      display_name: Reconstruct
