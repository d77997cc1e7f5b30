"""The `data` section of a training config: which motion to use, and how to split it."""

from dataclasses import dataclass
from typing import Literal

from stgae_jax.errors import InputError, check_choice, check_number
from stgae_jax.motion.layouts import HAND_LAYOUTS


@dataclass(frozen=True)
class GeneratedConfig:
    """Settings for generated hands, which are used when `DataConfig.path` is None.

    A field that ends in `_share` is the chance that a sequence gets that feature. The fields after
    `smooth`, and the arms, apply only if `smooth` is true.
    """

    # Each sequence draws one of these; an entry that is repeated is drawn more often.
    layouts: tuple[str, ...] = ("nyu36",)
    rates: tuple[float, ...] = (30.0,)
    # How many sequences to generate, and the length of each.
    sequences: int = 200
    frames: int = 360
    # This share of the sequences keeps only a few joints and no bones, as loose markers have.
    loose_share: float = 0.0
    # This share has bones that rightly change their length, as in image coordinates.
    distorted_share: float = 0.0
    # This share is rough from frame to frame, as fitted poses are. In NYU's layouts, most are.
    rough_share: float = 0.35
    # Recordings in MediaPipe's layout that lend their fingers to a share of the sequences.
    fingers_path: str | None = None
    fingers_share: float = 0.2
    fingers_left_out: tuple[str, ...] = ()  # subjects not to use
    # A folder of CMU's BVH files, whose wrists carry a share of the hands.
    arms_path: str | None = None
    arms_share: float = 0.2
    arms_left_out: tuple[str, ...] = ()  # subjects not to use
    # No motion is rough, in any layout. Keystrokes, taps, jabs, waves and tremors are added.
    smooth: bool = False
    # This share of the smooth hands also shakes along one line.
    tremor_share: float = 0.0
    # This share of them has no quick moves, as most real motion has none.
    plain_share: float = 0.0
    # In this share a finger swings slowly, and changes its length as a tracker shows it.
    swing_share: float = 0.0
    # In this share the hand closes and opens briskly.
    grip_share: float = 0.0
    # In this share of those under a good tracker, the thumb meets a finger as for a click in VR.
    pinch_share: float = 0.0
    # This share is all but free of noise. Half of those are animations, with corners at their keys.
    clean_share: float = 0.0
    # This share is the three axes of one bone, as the models are given a rotation.
    axes_share: float = 0.0
    # This share gets the errors of a hand model that is fitted to each frame, as a headset's is.
    fitted_share: float = 0.0
    # A folder from `stgae film`. A share of the sequences get its tracker's errors.
    films_path: str | None = None
    films_share: float = 0.38
    # In the picture's plane, a film's error that outlasts a blur of these seconds counts as truth.
    bias_seconds: float = 0.45

    def __post_init__(self) -> None:
        if not (self.layouts and self.rates):
            raise InputError("data.generated needs at least one layout and one rate.")
        for layout in self.layouts:
            check_choice("layout", layout, HAND_LAYOUTS)
        for rate in self.rates:
            check_number("data.generated.rates", rate, 1)
        check_number("data.generated.films_share", self.films_share, 0, 0.8)
        check_number("data.generated.sequences", self.sequences, 1)
        check_number("data.generated.frames", self.frames, 1)


@dataclass(frozen=True)
class DataConfig:
    """Settings for where the motion comes from, and how it is split and cut into windows."""

    # NYU's joint_data.mat, a recording, or a folder of recordings. None: generated hands.
    path: str | None = None
    # In a folder, read only such files. Empty: all that can be read.
    suffixes: tuple[str, ...] = ()
    # In a folder where some files match these patterns, such as "objects/*.npz", read only those.
    files: tuple[str, ...] = ()
    # The layout, frame rate and unit of files that do not state their own.
    skeleton: str | None = None
    fps: float | None = None
    unit: Literal["mm", "cm", "m"] = "mm"
    # In place of `unit`, for one that has no name.
    mm_per_unit: float | None = None
    # Resample everything to the first of these rates, and train on copies at the others too.
    rates: tuple[float, ...] = ()
    # Use only these subjects. Empty: all.
    subjects: tuple[str, ...] = ()
    generated: GeneratedConfig = GeneratedConfig()
    # The frames in one training example.
    window: int = 36
    # Learn from the tracker output that the files hold as `noisy`, not from made-up noise.
    pairs: bool = False
    # Turn and mirror each training window at random.
    augment: bool = True
    # The share of the windows outside the test set that are held out for validation.
    validation: float = 0.15
    # The test set is the first of these that applies: `test_path`; the files that match one of
    # `test_files` ("PATTERN" or "PATTERN#SUBJECT") or start with one of `test_prefixes`;
    # `test_subjects`; the first subject, if there are several; the last `test` share of the frames.
    # With `test` at 1, all is tested.
    test_path: str | None = None
    test_files: tuple[str, ...] = ()
    test_prefixes: tuple[str, ...] = ()
    test_subjects: tuple[str, ...] = ()
    test: float = 0.1

    def __post_init__(self) -> None:
        if self.mm_per_unit is not None:
            check_number("data.mm_per_unit", self.mm_per_unit, 1e-9)
        for rate in self.rates:
            check_number("data.rates", rate, 1, 1000)
        check_number("data.window", self.window, 4)
        check_number("data.validation", self.validation, 0.001, 0.9)
        check_number("data.test", self.test, 0.001, 1)
