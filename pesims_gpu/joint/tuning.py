"""The joint fit's constants that no formula gives, each with how it was chosen. Lengths are in PSF widths.

"By trial" means by the fidelity over simulated stacks, with the real ones judged by eye. `make scores` measures what
another value would do, as in `make scores SCORES='scan --set FLOOR=0'`.
"""

# The camera.

#: No camera counts this many photons in a pixel of the mean image. Data with less noise are weighed as if they had it.
MOST_PHOTONS = 3e4
#: A fit explains the frames if its residual is within this factor of the noise's variance. Sound stacks reach 1.4.
MOST_RESIDUAL = 1.5
#: It also does if the excess is under this share of what the light changes, as it is on frames without noise.
MOST_UNEXPLAINED = 0.01
#: Even so, a residual of this many times the measured noise draws a warning. The real stacks that look sound reach 2.2.
NOTABLE_RESIDUAL = 3.0

# The steps.

#: The lengths of the specimen's step and the pattern's. Both answer a smooth misfit, and momentum allows 4/3 together.
SPECIMEN_STEP, PATTERN_STEP = 0.75, 0.45
#: The background's step is just short of Newton's, since the specimen answers the same misfit.
HAZE_STEP = 0.9
#: The step of the specimen's fine detail is lengthened by `BOOST` over the light's contrast, up to `MOST_BOOST`, and
#: that of the pattern's by `PATTERN_BOOST`. By trial, these are just short of where the steps oscillate.
BOOST, MOST_BOOST, PATTERN_BOOST = 5.0, 30.0, 3.0
#: The curvature is taken as at least this share of what it would be without background, because it is seldom renewed.
CAUTION = 0.2
#: The most momentum with all frames in each step, and with subsets, whose differences it amplifies. By trial.
MOST_MOMENTUM = (0.97, 0.93)
#: One step, and then the momentum, may lower a root to this share, which halves the image.
LEAST_FACTOR = 0.7
#: A pattern starts from even light and has far to go, so its first steps may lower its root to this share.
BOLD = 0.45
#: The fewest frames in a subset, and the share by which its mean may depart from the stack's. The early steps have
#: little momentum, and so can take smaller subsets than the late ones. By trial, for time.
EARLY, LATE = (28, 0.25), (44, 0.1)
#: A stack of this many frames is halved for the early steps all the same.
HALVED = 24

# The specimen.

#: The share of the fine grid's samples that the data determine, for each factor e by which they outweigh the
#: smoothing. By trial: dim simulations prefer less, and the bright real stacks more.
EVIDENCE = 0.13
#: The data's mean curvature overstates how firmly they hold fine detail, which the OTF weakens. By trial.
INFORMATIVE = 0.6
#: The spacing of the structure tensor's nodes. Closer ones follow the noise, and cost the real stacks.
TENSOR_SPACING = 1.5
#: The share of the smoothing that follows the structure's direction. The rest is even, which bounds the stiffness.
ANISOTROPY = 0.85
#: The spacing of the nodes of local means.
SMOOTHING_SPACING = 3.0
#: A positive image cannot grow from nothing, so the initial estimate is raised by this share of its local mean.
FLOOR = 0.05
#: An initial estimate that ignored the drift, or a blur of the optics, is itself blurred by these shares of them. A
#: steady drift's standard deviation is 0.29 of its travel.
DRIFT_SMEAR, OPTICS_SMEAR = 0.35, 0.8
#: An initial estimate that proves wrong at this scale is smoothed, and the fit goes on from that. By trial.
WRONG_START = 0.1

# The background.

#: The spacing of its nodes, which is the finest that cannot follow a line in focus.
HAZE_SPACING = 1.5
#: It is fitted if the initial estimate accounts for less than this share of the light. Without haze, that reaches 0.9.
IN_FOCUS = 0.85
#: A scan that was fitted without haze is tried with it if its misfit lies in this range. Simulations without haze
#: seldom reach it, and haze alone explains no more.
MISFIT_OF_HAZE = (1.15, 2.5)
#: Where the light must tell haze from the specimen, a chi squared below this tells nothing. By trial.
SECTIONING_DOUBT = 30.0
#: Below this many cutoffs, the flicker of the haze outweighs what the light changes. By trial.
FLICKER = 0.15
#: Haze is told from the specimen place by place only if the optics pass this share of what they are stated to, at the
#: light's frequency. Below that, simulated specimens were taken for haze.
LEAST_EXPECTED = 0.45
#: That also takes this chi squared at each node.
LEAST_PER_NODE = 5.0
#: The rounds before which light is then moved between the haze and the specimen.
EXCHANGE_ROUNDS = (0, 1, 2, 3, 5, 8)
#: Where the calibration region shows no haze, the tiles have a background only if the frames differ smoothly by this
#: many times their noise.
RESTLESS = 5.0
#: The least and the most spacing of the nodes of each frame's own background. Set on the actin stack.
RESTLESS_SPACING = (1.3, 8.0)
#: Under light of more contrast than this, and without haze, the deconvolved widefield image is as good an initial
#: estimate of a tile as the refined one.
LOW_CONTRAST = 0.5
#: If such a tile's residual exceeds the calibration region's by this factor, the refined estimate is tried too.
WORSE = 1.3

# The microscope.

#: Outside these, a fitted aperture is more likely a slip than a poor objective or a modest guess of its NA.
PLAUSIBLE_APERTURES = (0.63, 1.25)
#: A term is supported if it explains this share of the misfit. Terms that are not there explain under a third of it.
SUPPORT = 0.01
#: Finite differences are taken over this length, which float32 resolves.
NUDGE = 0.01
#: A shift changes by at most this length in one step. The finest detail is still linear over it.
LONGEST_STEP = 0.15
#: The drift is a polynomial of this degree in time. The specimen takes up part of it, so its steps are over-relaxed.
DRIFT_DEGREE, DRIFT_RELAXATION = 3, 1.7
#: Under light of `LOW_CONTRAST`, an initial estimate that ignored this much drift takes it for the patterns, and so
#: gives false shifts. By trial.
MISLEADING_DRIFT = 0.3
#: The drift needs only this share of `SUPPORT`. One that is not there has a tenth of that.
DRIFT_SUPPORT = 0.4
#: The calibration goes on while the drift changes by `MOVING_DRIFT`, or a step of the pupil lowers the misfit by the
#: share `MOVING_OPTICS`. The pupil's own terms never settle, since they trade with each other. By trial, for time.
MOVING_DRIFT, MOVING_OPTICS = 0.01, 0.01
#: The frames' shifts and brightness are left alone once none has changed by this length or share. The next step would
#: be about half as long.
SETTLED_FRAMES = 0.015
#: The spacing of the warp's nodes, and the displacement that is expected where the specimen is dark. By trial.
WARP_SPACING, EXPECTED_WARP = 2.5, 0.1

# A scan.

#: The pattern is a positive image, blurred by the illumination's OTF to a power. A power of 1 would be incoherent
#: light, and could not make the zeros of coherent speckle. A low one rings, which unsettles the dark between spots.
#: So the power rises over the range `SOFTNESS` as the light's contrast rises over the range `CONTRASTS`. By trial.
CONTRASTS, SOFTNESS = (1.3, 3.5), (0.3, 0.65)
#: On a sparse specimen, unrelated patterns can be aligned to agree by up to 0.28. More than this shows a scan.
SURE_AGREEMENT = 0.3
#: Otherwise the frames must have this `registration.kinship`. Simulated speckle has up to 0.11, and scans from 0.4.
LEAST_KINSHIP = 0.2
#: So many steps fit the pattern alone, from even light. With `BOLD` they can darken a place 600-fold.
WARM_UP = 4
#: The pattern's curvature is raised by this share of its mean, for where no specimen shows the light. By trial on
#: sparse puncta, where anything up to 0.1 does as well.
LEAST_CURVATURE = 0.05
#: The light has a hole where its sum falls below this share of its surroundings'. Random masks seldom do.
HOLE = 0.75
#: A tile in which holes take this share of the light is fitted for so many more rounds, since its pattern starts even
#: and darkens slowly. Beside a hole the light is diffracted, so there the smoothing is raised by up to `HOLE_DOUBT`.
#: Set on the real stack whose light has a hole and ends.
LEAST_HOLES, HOLE_ROUNDS, HOLE_DOUBT = 0.005, 10, 500.0

# The schedule.

#: A hazy tile's initial estimate takes only so many steps for its patterns, since more gain nothing. Without haze, so
#: rough an estimate may suggest some.
ROUGH_ITERATIONS = 2
#: The fit is judged, and the microscope adjusted, after each round of this many steps.
ROUND = 4
#: The microscope takes five rounds to settle. The most rounds bound the time; no simulated scan needs them.
FEWEST_ROUNDS, MOST_ROUNDS = 5, 30
#: The fit stops when a round changes the image by less than `SETTLED_IMAGE` and lowers the held-out pixels' misfit by
#: less than `SETTLED_MISFIT`, or when two rounds together lower it by less than `STALLED`. By trial, for time.
SETTLED_IMAGE, SETTLED_MISFIT, STALLED = 0.035, 0.02, 0.002
#: A rise of the misfit by this factor, on the same frames and model, means that the steps are too long. The round is
#: then undone. Sparse puncta need it, and so may data that are not as modelled.
SWING = 1.15
#: The rounds before which these are renewed. Each changes ever more slowly, so the gaps grow.
CURVATURE_ROUNDS = (0, 2, 6, 12, 20)
WARP_ROUNDS = (2, 3, 4, 6)
HAZE_ROUNDS = (1, 2, 3, 5, 7, 10, 14, 20)
#: A scan's tiles do as well with these. The calibration region needs the early ones, or its pupil may take up the
#: haze. So do waves, which without them leave a honeycomb on a real stack.
LATE_HAZE_ROUNDS = (3, 5, 7, 10, 14, 20)

# Speckle.

#: With fewer frames, the chance unevenness of their mean is drawn as a foam.
FEWEST_SPECKLES = 16
#: The frames are weighed as if their signal had at most `MOST_SIGNAL` times the noise's variance, averaged over
#: `SIGNAL_REACH`. That bounds the solve's condition number. By trial, anything from 20 to 200 does as well.
MOST_SIGNAL, SIGNAL_REACH = 60.0, 0.3
#: The solve is preconditioned by the reciprocal of 1 plus this share of the frames' spectrum. By trial, anything from
#: 0.02 to 0.2 does as well.
GUIDANCE = 0.05
#: The solve's steps while the specimen is far off, and from then on. Ten more gain 0.001.
SOLVE_STEPS = (10, 12)
#: The simulated frames of a step. Their errors average out over the steps.
PROBES = 32
#: The simulated frames and the solve's steps in a tile's first rounds. By trial, for time.
APPROACH = (16, 8)
#: The specimen's step and its momentum are modest, because its gradient is noisy. By trial.
SPECKLE_STEP, SPECKLE_MOMENTUM = 0.6, 0.75
#: The curvature along the finest detail, over its mean across the band. Random masks oscillate below 1.7, and speckle
#: does as well up to 2.5.
BARE = 2.1
#: The smoothing's weight times the roughness. By trial.
SPECKLE_EVIDENCE = 0.15
#: The first rounds look at no more frames than this.
EARLY_FRAMES = 48
#: Rounds in which the microscope is calibrated, and the fewest and the most that follow.
CALIBRATION_ROUNDS, SPECKLE_ROUNDS = 3, (3, 8)
#: The fit stops when the image's changes in two rounds correlate by less than this. They are then mostly the noise of
#: the simulated frames, and no longer progress.
JITTER = 0.4
#: The optics are fitted if that lowers chi squared by this. Nine terms that are not there give about 9.
PUPIL_EVIDENCE = 30.0
#: The light is as modelled while its spectrum scatters by less than this many times what chance gives. Simulated
#: speckle reaches 1.3, and 2.3 on a few puncta. The scans that this fit would spoil begin at 7.
MOST_SCATTER = 3.0

# Waves.

#: Under several lattices, a frame holds a wave if it shows this share of what the three clearest frames do.
HELD = 0.4
#: A wave is real if its band follows the central one by this many standard errors. Chance peaks reach about 3.
LEAST_SIGNIFICANCE = 3.5
#: A band of at least this coherence is taken whole. The estimate of a sound one falls short of 1 by up to a tenth.
COHERENT = 0.9
#: A band below this coherence does not measure the optics, and calls for the finest nodes in each frame's background.
#: Set on the real stack whose fringes bend most.
INCOHERENT = 0.7
#: Frequencies below this many cutoffs have no say in the waves. Set on the real stacks.
OVERLAP = 0.3
#: The weight of even phases against a wave's amplitudes lying on one circle. It hardly moves a clear case.
EVEN_PHASES = 0.1
#: The spacing of the nodes of each set's beam. Real beams change by a fifth over some tens of PSF widths.
BEAM_SPACING = 6.0
#: Beams that differ by less than this share, rms, are taken as even. They would change no score.
EVEN_BEAMS = 0.01
#: The rounds before which the waves take a step, on the calibration region and on the tiles.
WAVE_ROUNDS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18), (1, 2, 4, 7)
#: The rounds before which each set's background takes a step. It waits for the drift, which shows in the same way.
SET_ROUNDS = (3, 5, 8, 12)
#: Sets get a background if this share of the difference between them exceeds the noise. Simulations have under 0.02.
SETS_DIFFER = 0.05
#: The rounds that a tile saves because the waves are known. By trial, for time; more rounds gain nothing.
WAVE_LEARNING = 2
#: The spacing of the envelopes' nodes under incoherent bands and coherent ones. Set on the real stacks.
ENVELOPE_SPACING = (1.0, 3.5)
#: The factor on the envelopes' noise, and the least and the most of their size. By trial.
ENVELOPE_DOUBT, ENVELOPE_RANGE = 2.0, (0.5, 1.3)
#: In radians rms. A tile whose waves are straighter than this keeps its first envelopes. It costs 0.5% of contrast.
STRAIGHT = 0.1
#: Waves explain the frames while they leave less than this share of what the light changes. Real stacks leave a tenth.
WAVES_UNEXPLAINED = 0.25
#: Waves that leave up to this share still give the best image that there is, with a warning. Chance peaks leave all.
WAVES_USEFUL = 0.5
#: Under waves, a misfit that exceeds 1 by more than `SLIGHT_MISFIT` multiplies the smoothing by its own power
#: `WARINESS`, up to `MOST_WARINESS`. Set on the real stacks, where it keeps lines whole and without side lines.
SLIGHT_MISFIT, WARINESS, MOST_WARINESS = 0.1, 3, 30.0
#: Before this round, the misfit is mostly that of the initial estimate.
FIRST_WARY_ROUND = 3

# Even light.

#: The light counts as even while the frames' changes exceed the noise's power by less than this share.
LEAST_MODULATION = 0.15
