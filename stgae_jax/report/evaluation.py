"""What `stgae eval` shows for each method: tables with their legends, and figures."""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
from matplotlib.figure import Figure

from stgae_jax.datasets.fingers import fitted_hands
from stgae_jax.datasets.sequence import Sequence
from stgae_jax.datasets.splits import rest_and_test
from stgae_jax.errors import InputError
from stgae_jax.evaluation import geneoh, pahmt, travelnet
from stgae_jax.evaluation.denoising import Table, tabulate, trials
from stgae_jax.inference.grasp import Settings
from stgae_jax.inference.keys import proposed_keys, rebuilt
from stgae_jax.inference.weights import Model
from stgae_jax.methods.stgae.method import WINDOW, StgaeConfig
from stgae_jax.methods.stgae.network import STGAE, learned_adjacency
from stgae_jax.methods.travelnet.settling import settled
from stgae_jax.motion.graph import adjacency, normalised
from stgae_jax.report import figures, hands
from stgae_jax.training.config import Config

Findings = Iterator[tuple[str, Table | Figure | None]]
"""A table and its legend, a figure and its name, or a remark alone."""

_SECONDS_SHOWN = 5


def findings(config: Config, model: Model) -> Findings:
    if config.model.method != model.config.method:
        raise InputError(f"The config is for {config.model.method}, and the run is not.")
    return _METHODS.get(config.model.method, _denoiser)(config, model)


def _test_set(config: Config) -> tuple[list[Sequence], str]:
    test = rest_and_test(config.data, config.train.seed)[1]
    if not test:
        raise InputError("The test set is empty. Check data.test_subjects and data.test.")
    source = config.data.path or "No data.path given, so using generated hands"
    return test, f"{source}: {sum(len(x) * len(x.views) for x in test):,} frames to test."


def _denoiser(config: Config, model: Model) -> Findings:
    test, about = _test_set(config)
    yield about, None
    done = list(trials(config, model, test))
    yield "mse_*: mm² (pose by Eq. 16, per joint); mpjpe: mm; accel: mm per frame².", tabulate(done)
    trial = done[0]
    shown = slice(round(_SECONDS_SHOWN * trial.fps))
    noisy, result = trial.results["input"][shown], trial.results["model"][shown]
    comparison = figures.Comparison(trial.skeleton, trial.fps, noisy, result, trial.clean[shown])
    yield "poses", figures.poses(comparison)
    yield "trajectory", figures.trajectory(comparison)
    if isinstance(model.config, StgaeConfig):
        network = STGAE(model.config, model.skeleton or trial.skeleton)
        given = normalised(adjacency(network.skeleton, model.config.partitions)).sum(0)
        learned = jax.jit(lambda x: learned_adjacency(network, model.variables, x))(noisy[:WINDOW])
        yield "adjacency", figures.adjacencies(given, np.asarray(learned))


def _travelnet(config: Config, model: Model) -> Findings:
    test, about = _test_set(config)
    yield about, None
    fitted, rng = fitted_hands(test), np.random.default_rng(config.train.seed)
    yield (
        "At 30 fps. angle_error: degrees; ratio: to linear, which joins as many even keys.",
        travelnet.key_table(model, fitted),
    )
    moves = list(travelnet.blocked_moves(rng, model, fitted))
    yield (
        f"Means over {len(moves)} blocked moves. penetration, deepest: the mm of MuJoCo's contacts "
        "in a move's mean and worst frame; path_length: degrees.",
        travelnet.collision_table(moves),
    )
    yield (
        "MPJPE in mm. noisy: a fifth of the frames, by so many mm; masked: this share of joints.",
        travelnet.robustness_table(rng, model, test, fitted),
    )
    hand = max(fitted, key=lambda hand: hand.angles[:150].std(0).max())
    keys = settled(hand.angles, proposed_keys(model, hand.angles, 1))
    made = rebuilt(model, hand.angles[keys], keys, hand.shape)
    move = sorted(moves, key=lambda x: np.abs(x.made - x.straight).sum())[len(moves) * 9 // 10]
    yield "travel", hands.travel(hand.angles, keys, made, move)


def _pahmt(config: Config, model: Model) -> Findings:
    shots = pahmt.filmed_test_set(config.data, config.train.seed)
    source = config.data.path or "No data.path given, so using generated arms"
    yield f"{source}: {sum(len(x.truth.torso) for x in shots):,} frames to test.", None
    yield (
        "mpjpe_hands: mm about each wrist; mpjpe: mm about the spine; mpjre_arms: degrees at "
        "shoulders, elbows and wrists; accel: mm per frame².",
        pahmt.table(model, shots, pahmt.training_priors(config.data, config.train.seed)),
    )


def _geneoh(config: Config, model: Model) -> Findings:
    rng, data = np.random.default_rng([config.train.seed, 2**30]), config.data
    if data.path:
        grasps = list(geneoh.recorded_grasps(data))
    else:
        count = math.ceil(min(data.test * data.generated.sequences, 8))
        grasps = [geneoh.generated_grasp(rng, data.generated.frames) for _ in range(count)]
    source = data.path or "No data.path given, so using generated grasps"
    yield f"{source}: {len(grasps)} hands, {sum(len(x.joints) for x in grasps):,} frames.", None
    yield "While the hand touches. contact_iou: %; volume: cm³; consistency: mm²; others: mm.", None
    for name, noise in geneoh.NOISES.items():
        rows = geneoh.variants() if name == "drift" else {"model": Settings()}
        table = geneoh.table(rng, model, grasps, noise, rows)
        if name != "drift":
            table = {f"{row}, {name}": x for row, x in table.items() if row != "truth"}
        yield f"Under {name} noise.", table


_METHODS: dict[str, Callable[[Config, Model], Findings]] = {
    "geneoh": _geneoh,
    "pahmt": _pahmt,
    "travelnet": _travelnet,
}
