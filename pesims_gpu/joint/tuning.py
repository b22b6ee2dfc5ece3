"""The joint fit's constants that no formula gives, each with how it was chosen. Lengths are in PSF widths.

"By trial" means by the mean fidelity over simulated microscopes, with the actin stack judged by eye. A figure in
brackets is what the worst of 27 simulated scans loses in fidelity without that constant's heuristic.
"""

# The camera.

#: No camera counts this many photons in a pixel of the mean image. Data with less noise are weighed as if they had it.
MOST_PHOTONS = 3e4
#: A fit explains the frames if its residual is within this factor of the noise's variance, or exceeds it by less than
#: this share of what the light changes. Sound stacks reach 1.4, and noise-free ones the second.
MOST_RESIDUAL, MOST_UNEXPLAINED = 1.5, 0.01

# The steps.

#: Of the specimen and the pattern. Both answer a smooth misfit, and momentum allows 4/3 between them.
SPECIMEN_STEP, PATTERN_STEP = 0.75, 0.45
#: Just short of Newton's, since the specimen answers the same misfit.
HAZE_STEP = 0.9
#: Fine detail of the specimen is boosted by this over the modulated share of the light, up to the second figure.
#: By trial, just short of where the steps swing. [0.023 without the cap; 0.007 without the pattern's]
BOOST, MOST_BOOST, PATTERN_BOOST = 5.0, 30.0, 3.0
#: The curvature is taken as at least this share of what it would be without background, because it is seldom renewed.
#: [0.008]
CAUTION = 0.2
#: With all frames in each step, and with subsets, whose differences momentum amplifies. By trial.
MOST_MOMENTUM = (0.97, 0.93)
#: The most by which one step, and then the momentum, may lower a root: half of the image. Even light has far to go,
#: so a pattern's first steps may use the second figure. [0.004]
LEAST_FACTOR, BOLD = 0.7, 0.45
#: The fewest frames in a subset, and the share by which its mean may depart from the stack's: for the early steps,
#: which have little momentum, and for the late ones. By trial, for time. [0.003]
EARLY, LATE = (28, 0.25), (44, 0.1)
#: A stack of this many frames is halved for the early steps all the same. That loses 0.0005.
HALVED = 24

# The specimen.

#: The share of the fine grid's samples that the data determine, for each factor e by which they outweigh the
#: smoothing. The fall of the transfer function gives 0.05; simulations from 20 to 20,000 photons prefer more.
EVIDENCE = 0.09
#: Of the smoothing's nodes: enough samples under a bell to measure a roughness.
SMOOTHING_SPACING = 3.0
#: A positive image cannot grow from nothing, so the start is raised by this share of its local mean. By trial.
#: [0.065]
FLOOR = 0.05
#: A start that ignored the drift, or a blur of the optics, is itself blurred by these shares of them. A steady
#: drift's own deviation is 0.29 of its travel.
DRIFT_SMEAR, OPTICS_SMEAR = 0.35, 0.8
#: A start that was wrong at this scale is smoothed once the microscope is known. By trial. [0.057]
WRONG_START = 0.1

# The haze.

#: Of its nodes: the finest that cannot follow a line in focus.
HAZE_SPACING = 1.5
#: It is fitted if the start accounts for less than this share of the light. Starts without haze reach 0.9.
IN_FOCUS = 0.85
#: Where the light must tell haze from the specimen: the chi squared below which it tells nothing, and the frequency in
#: cutoffs below which the haze's flicker counts for more. By trial.
SECTIONING_DOUBT, FLICKER = 30.0, 0.15
#: It tells place by place only if the optics pass this share of what they are stated to, at the light's frequency.
#: Below that, simulated specimens were taken for haze. Nor does it with less than this chi squared to a node.
LEAST_EXPECTED, LEAST_PER_NODE = 0.45, 5.0
#: The rounds before which light is then moved between the two.
EXCHANGE_ROUNDS = (0, 1, 2, 3, 5, 8)
#: Where the patch shows no haze, the pieces allow for it only if frames differ smoothly by this many times their noise.
RESTLESS = 5.0
#: The least and the most spacing of the nodes of each frame's own haze. Set on the actin stack.
RESTLESS_SPACING = (1.3, 8.0)
#: Under light of more contrast than this, and without haze, the deconvolved widefield image is as good a start for a
#: piece as the refined one. If its residual then exceeds the patch's by the second factor, the other is tried.
LOW_CONTRAST, WORSE = 0.5, 1.3

# The microscope.

#: A term is supported if it explains this share of the misfit. Terms that are not there explain under a third of it.
SUPPORT = 0.01
#: Differences are taken over this length, which float32 resolves, and a step of a shift is at most the second, over
#: which the finest detail is still linear.
NUDGE, LONGEST_STEP = 0.01, 0.15
#: The drift is a polynomial of this degree in time. The specimen takes up part of it, so its steps are lengthened.
#: [0.006]
DRIFT_DEGREE, DRIFT_RELAXATION = 3, 1.7
#: Under light of `LOW_CONTRAST`, a sketch that ignored this much drift takes it for the patterns, and so gives false
#: shifts. By trial. [0.29]
MISLEADING_DRIFT = 0.3
#: The drift needs only this share of `SUPPORT`. One that is not there has a tenth of that.
DRIFT_SUPPORT = 0.4
#: The microscope is still moving while its drift changes by this length, or a step of its optics lowers the misfit by
#: this share. The pupil's own terms would not tell, since they go on trading with each other. By trial, for time.
MOVING_DRIFT, MOVING_OPTICS = 0.01, 0.01
#: The frames' shifts and brightness are left alone once none has changed by this length or share. The next step would
#: be about half as long.
SETTLED_FRAMES = 0.015
#: The spacing of the warp's nodes, and the displacement that is expected where the specimen is dark. By trial.
WARP_SPACING, EXPECTED_WARP = 2.5, 0.1

# A scan.

#: The pattern is a positive image, blurred by the illumination's OTF to a power. A power of 1 would be incoherent
#: light, and could not make the zeros of coherent speckle. A low one rings, which unsettles the dark between spots.
#: So the power rises from the first pair's to the second's, with the light's contrast. By trial. [0.013]
CONTRASTS, SOFTNESS = (1.3, 3.5), (0.3, 0.65)
#: On a sparse specimen, unrelated patterns can be aligned to agree by up to 0.28. Below the first figure, the frames
#: must show a scan's kinship too. Simulated speckle has up to 0.11 of that, and scans from 0.4 on.
SURE_AGREEMENT, LEAST_KINSHIP = 0.3, 0.2
#: Steps that fit the pattern alone, from even light. With `BOLD` they can darken a place 600-fold.
WARM_UP = 4
#: The pattern's curvature is raised by this share of its mean, for where no specimen shows the light. By trial on
#: sparse puncta; flat up to 0.1.
LEAST_CURVATURE = 0.05

# The schedule.

#: The steps for the patterns in a piece's sketch, once the patch has shown haze; its refinement is rough too. More
#: gain nothing then. Where there is none, so rough a sketch may suggest some. [0.055]
ROUGH_SKETCH = 2
#: The fit is judged, and the microscope adjusted, after each round of this many steps.
ROUND = 4
#: The microscope takes five rounds to settle. The most bounds the time; no simulated scan needs it.
FEWEST_ROUNDS, MOST_ROUNDS = 5, 30
#: The fit stops when a round changes the image by less than the first of these and lowers the misfit of the held-out
#: pixels by less than the second, or when two rounds together lower it by less than the third. By trial, for time.
#: [0.011 without the third]
SETTLED_IMAGE, SETTLED_MISFIT, STALLED = 0.035, 0.02, 0.002
#: A rise of the misfit by this factor, on the same frames and model, means that the steps are too long. The round is
#: then undone. Sparse puncta need it, and so may data that are not as modelled.
SWING = 1.15
#: The rounds before which these are renewed. Each changes ever more slowly, so the gaps grow. [0.061 for the haze]
CURVATURE_ROUNDS = (0, 2, 6, 12, 20)
WARP_ROUNDS = (2, 3, 4, 6)
HAZE_ROUNDS = (1, 2, 3, 5, 7, 10, 14, 20)
#: A scan's pieces do as well with these. The patch needs the early ones, or its optics may take up the haze. So do
#: waves, which without them leave a honeycomb on a real stack.
LATE_HAZE_ROUNDS = (3, 5, 7, 10, 14, 20)

# Speckle. "By trial" is here over 24 simulated stacks of it.

#: The frames are weighed as if their signal had at most this many times the noise's variance, judged over the second
#: figure. That bounds the solve's condition. By trial; flat from 20 to 200.
MOST_SIGNAL, SIGNAL_REACH = 60.0, 0.3
#: The solve is guided by the reciprocal of 1 plus this share of the frames' spectrum. By trial; flat from 0.02 to 0.2.
GUIDANCE = 0.05
#: Steps of the solve: while the specimen is far off, and from then on. Ten more gain 0.001.
SOLVE_STEPS = (10, 12)
#: The simulated frames of a step. Their errors average out over the steps.
PROBES = 32
#: The simulated frames and the solve's steps in a piece's first rounds. By trial, for time; they lose 0.0003.
APPROACH = (16, 8)
#: Of the specimen, whose gradient is noisy. By trial; any boost of fine detail swings.
SPECKLE_STEP, SPECKLE_MOMENTUM = 0.6, 0.75
#: The curvature along the finest detail, over its mean across the band. Random masks swing below 1.7, and speckle is
#: flat up to 2.5.
BARE = 2.1
#: The smoothing's weight times the roughness. By trial.
SPECKLE_EVIDENCE = 0.1
#: The first rounds look at no more frames than this.
EARLY_FRAMES = 48
#: Rounds in which the microscope is calibrated, and the fewest and the most that follow.
CALIBRATION_ROUNDS, SPECKLE_ROUNDS = 3, (3, 8)
#: The fit stops when the image's changes in two rounds correlate by less than this: it then mostly jitters.
JITTER = 0.4
#: The optics are fitted if that lowers chi squared by this. Nine terms that are not there give about 9.
PUPIL_EVIDENCE = 30.0
#: The light is as modelled while its spectrum scatters by less than this many times what chance gives. Simulated
#: speckle reaches 1.3, and 2.3 on a few puncta. The scans that this fit would spoil begin at 7.
MOST_SCATTER = 3.0

# Waves. "By trial" is here over 32 simulated stacks, and six real ones judged by eye.

#: Fringes put about 0.9 of a frame's modulation into one direction, and lattices at most 0.5.
ONE_DIRECTION = 0.62
#: Under a lattice, a frame holds a wave if it shows this share of what the three clearest do.
HELD = 0.4
#: A wave with under this share of the strongest's modulation is a chance peak, unless it is the sum of two.
FAINTEST_WAVE = 0.25
#: Frequencies below this many cutoffs have no say in the waves. Set on the real stacks.
OVERLAP = 0.3
#: The weight of even phases against a wave's amplitudes lying on one circle. It hardly moves a clear case.
EVEN_PHASES = 0.1
#: In dim light a smoothed specimen calls for waves half as strong again as the true ones. So they may exceed what the
#: mean image shows only by a share that grows with the light: 0.15 at 60 photons, and at most this.
MOST_LEEWAY = 2.0
#: The rounds before which the waves take a step, on the patch and on the pieces, and before which sets are evened out.
#: That waits for the drift, which shows in the same differences.
WAVE_ROUNDS, SET_ROUNDS = ((1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18), (1, 2, 4, 7)), (3, 5, 8, 12)
#: They are if this share of the difference between them exceeds the noise. Simulated stacks have under 0.02.
SETS_DIFFER = 0.05
#: The rounds that a piece saves because the waves are known. By trial, for time; more rounds gain nothing.
WAVE_LEARNING = 2
#: The spacing of the envelopes' nodes, the factor on their noise, and the least and the most of their size. By trial.
ENVELOPE_SPACING, ENVELOPE_DOUBT, ENVELOPE_RANGE = 3.5, 2.0, (0.5, 1.3)
#: In radians rms. A piece whose waves are straighter than this keeps its first envelopes. It costs 0.5% of contrast.
STRAIGHT = 0.1
#: Waves explain the frames while they leave less than this share of what the light changes. Real stacks leave a tenth.
WAVES_UNEXPLAINED = 0.25
#: A misfit that exceeds 1 by more than the first figure raises the smoothing by this power of it, up to the third.
#: Set on the real stacks, where it keeps lines whole.
SLIGHT_MISFIT, WARINESS, MOST_WARINESS = 0.1, 3, 10.0

# Even light.

#: The light counts as even while the frames' changes exceed the noise's power by less than this share.
LEAST_MODULATION = 0.15
