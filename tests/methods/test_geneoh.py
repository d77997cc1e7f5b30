from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trimesh
from runs import evaluated, log_of, options_of, train
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.formats.objects import read_poses
from stgae_jax.kinematics.collision import SKIN, SKIN_RADII
from stgae_jax.methods.geneoh import ddpm
from stgae_jax.methods.geneoh import representation as geneoh
from stgae_jax.methods.geneoh.api import against_object, sample_keys, touching
from stgae_jax.methods.geneoh.data import generate_handling
from stgae_jax.methods.geneoh.evaluation import (
    contact_scene,
    drifting,
    generated_grasp,
    measures,
    untrained,
)
from stgae_jax.methods.geneoh.method import STAGES, GeneOHConfig
from stgae_jax.methods.geneoh.network import solve_tridiagonal
from stgae_jax.methods.geneoh.offsets import offset_by, random_offset
from stgae_jax.methods.geneoh.paper_stages import (
    PaperStages,
    fit_to_statistics,
    temporal_statistics,
)
from stgae_jax.models.weights import open_model
from stgae_jax.motion.geometry import edge_lengths
from stgae_jax.motion.moving_object import MeshSurface
from stgae_jax.registry import stored_config


def error(result, truth):
    return np.linalg.norm(result - truth, axis=-1).mean()


@pytest.fixture(scope="module")
def grasp():
    return generated_grasp(np.random.default_rng(0), 128)


@pytest.fixture(scope="module")
def noisy(grasp):
    return drifting(np.random.default_rng(0), grasp.joints)


@pytest.fixture(scope="module")
def cleaned(grasp, noisy):
    return sj.denoise_grasp(noisy, grasp.moving_object, 30, jax.random.key(0))


def test_the_representation_does_not_see_the_whole_scene_move(grasp):
    @jax.jit
    def represented(joints, rotations, translations, points, normals):
        own = (joints - translations[:, None]) @ rotations
        scene = geneoh.Scene(rotations, translations, *geneoh.contact_points(own, points, normals))
        trajectory = geneoh.canonical(joints, scene)
        both = [geneoh.spatial_relations(trajectory, scene, pairs) for pairs in (False, True)]
        return trajectory, both, [geneoh.temporal_relations(trajectory, scene, x) for x in both]

    joints, rotations, shifts = (
        grasp.joints[:6],
        grasp.moving_object.rotations[:6],
        grasp.moving_object.translations[:6],
    )
    samples = MeshSurface(grasp.moving_object.vertices, grasp.moving_object.faces).samples(1000)
    turn = Rotation.from_rotvec([1, -2, 0.5]).as_matrix()
    here = represented(joints, rotations, shifts, *samples)
    there = represented(joints @ turn.T + 400, turn @ rotations, shifts @ turn.T + 400, *samples)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=0.02), here, there)
    assert here[1][1].offsets.shape == (geneoh.CONTACT_POINTS, 6, 21, 3)
    np.testing.assert_allclose(here[2][0].relative_velocity, np.diff(here[0], axis=0), atol=1e-4)


def test_generated_hands_hold_their_objects_without_sinking_in():
    gaps = []
    for seed in range(6):
        solid, joints, _, _ = generate_handling(np.random.default_rng(seed), 64)
        gaps.append((solid.distances(SKIN @ joints) - SKIN_RADII).min(1))
    assert np.quantile(gaps, 0.05) > -6 and 0.3 < np.mean(np.less(gaps, 1)) < 1


@pytest.mark.parametrize("harm", ["none", "hole", "inside out", "mixed"])
def test_a_mesh_knows_its_inside(harm):
    ball = trimesh.creation.icosphere(3, 50)
    mixed = np.where(np.arange(len(ball.faces))[:, None] % 2, ball.faces, ball.faces[:, ::-1])
    faces = {"none": ball.faces, "hole": ball.faces[ball.triangles_center[:, 2] < 45]}
    surface = MeshSurface(
        ball.vertices, (faces | {"inside out": ball.faces[:, ::-1], "mixed": mixed})[harm]
    )
    distances, normals = surface(np.array([[45.0, 0, 0], [60, 0, 0]]))
    np.testing.assert_allclose(distances, [-5, 10], atol=0.3)
    assert (normals[:, 0] > 0.95).all()
    assert (np.sum(np.prod(surface.samples(200), 0), -1) > 45).all()


def assert_the_object_helps(grasp, noisy, cleaned):
    surface = MeshSurface(grasp.moving_object.vertices, grasp.moving_object.faces)
    judge, own = (
        contact_scene(surface, surface.samples(2000)[0], 1),
        grasp.moving_object.to_own_axes,
    )
    ours, plain, true = (
        {
            name: x.mean()
            for name, x in measures(judge, own(y), own(grasp.joints), np.ones(127, bool)).items()
        }
        for y in (cleaned, sj.denoise(noisy, "mediapipe21", 30), grasp.joints)
    )
    assert true["contact_iou"] > 80 and true["proximity"] == 0
    for name in ("mpjpe", "proximity", "penetration", "slip", "volume"):
        assert ours[name] < 0.7 * plain[name], name


def test_the_object_helps(grasp, noisy, cleaned):
    assert_the_object_helps(grasp, noisy, cleaned)


@pytest.mark.parametrize("weights", ["zeroed", "untrained"])
def test_the_object_does_not_help_without_training(grasp, noisy, weights):
    model = open_model("geneoh")
    if weights == "zeroed":
        model = model._replace(variables=jax.tree.map(np.zeros_like, model.variables))
    else:
        model = untrained(model)
    result = sj.denoise_grasp(noisy, grasp.moving_object, 30, jax.random.key(0), model=model)
    assert np.isfinite(result).all()
    with pytest.raises(AssertionError, match="mpjpe"):
        assert_the_object_helps(grasp, noisy, result)


@pytest.mark.parametrize("frames", [1, 2, 7, 96])
def test_a_tridiagonal_system_is_solved(frames):
    rng = np.random.default_rng(0)
    links, right_side = rng.uniform(0, 50, frames - 1), rng.normal(size=frames)
    before, after = np.pad(links, (1, 0)), np.pad(links, (0, 1))
    matrix = np.diag(1 + before + after) - np.diag(links, 1) - np.diag(links, -1)
    solution = jax.jit(solve_tridiagonal)(-before, 1 + before + after, -after, right_side)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right_side), atol=1e-4)
    # The matrix is symmetric, so the gradient of the solution's sum solves it for ones,
    # which gives ones, since each row sums to 1.
    summed = jax.grad(lambda x: solve_tridiagonal(-before, 1 + before + after, -after, x).sum())
    np.testing.assert_allclose(jax.jit(summed)(right_side), 1, atol=1e-3)


def test_an_offset_keeps_the_bones(grasp):
    moved = offset_by(
        grasp.joints, grasp.moving_object.rotations, 10 * random_offset(jax.random.key(0))
    )
    bones = list(enumerate(sj.Skeleton.named("mediapipe21").parents))[1:]
    assert error(moved, grasp.joints) > 10
    np.testing.assert_allclose(*(edge_lengths(x, bones) for x in (moved, grasp.joints)), atol=0.01)


def test_a_hand_that_is_always_off_is_put_back(grasp):
    frames, ball = np.pad(np.arange(128), (0, 380), "reflect"), grasp.moving_object
    ball = replace(ball, rotations=ball.rotations[frames], translations=ball.translations[frames])
    joints = grasp.joints[frames]
    held, off = touching(joints, ball), joints + np.array([10, -10, 10])
    assert error(sj.denoise_grasp(off, ball)[held], joints[held]) < 0.5 * error(off, joints)


def test_a_right_hand_in_metres_elsewhere_is_cleaned_alike(grasp, noisy, cleaned):
    mirror, ball = np.array([-1, 1, 1]), grasp.moving_object
    other = sj.MovingObject(
        ball.vertices * mirror / 1000,
        ball.faces,
        mirror[:, None] * ball.rotations * mirror,
        ball.translations * mirror / 1000 + 3,
    )
    result = sj.denoise_grasp(noisy * mirror / 1000 + 3, other, key=jax.random.key(0))
    assert error((result - 3) * mirror * 1000, cleaned) < 0.3


def test_keys_give_other_answers(grasp, noisy, cleaned):
    key = jax.random.key(0)
    assert (sj.denoise_grasp(noisy, grasp.moving_object, key=key) == cleaned).all()
    assert (
        0.05
        < error(sj.denoise_grasp(noisy, grasp.moving_object, key=jax.random.PRNGKey(1)), cleaned)
        < 4
    )


def test_more_samples_come_nearer_to_the_input(grasp, noisy, cleaned):
    nearest = sj.denoise_grasp(noisy, grasp.moving_object, key=jax.random.key(0), samples=8)
    assert error(nearest, noisy) < error(cleaned, noisy) - 0.02


def test_the_input_chooses_the_sample_and_not_the_cleaned_hand(grasp, noisy):
    ball = grasp.moving_object
    ball = replace(ball, rotations=ball.rotations[:96], translations=ball.translations[:96])
    clean = sj.denoise(noisy, "mediapipe21", 30)[:96]  # one window
    keys = sample_keys(jax.random.key(0), 3)

    def chosen(tracked, keys):
        return against_object(open_model("geneoh"), tracked, clean, "mediapipe21", ball, 30, keys)

    for key in keys:
        sample = chosen(clean, [key])
        with_gaps = sample.copy()
        with_gaps[10:20], with_gaps[:, 8] = np.nan, np.nan
        assert error(chosen(with_gaps, keys), sample) < 0.01


def test_without_a_key_nothing_is_drawn(grasp, noisy, cleaned):
    plain = sj.denoise_grasp(noisy, grasp.moving_object)
    assert 0.05 < error(plain, cleaned) < 2
    assert error(plain, grasp.joints) < 0.5 * error(noisy, grasp.joints)
    with pytest.warns(UserWarning, match="samples has no effect without a key"):
        assert (sj.denoise_grasp(noisy, grasp.moving_object, samples=3) == plain).all()


def test_a_far_hand_is_simply_denoised(grasp, noisy):
    far = noisy + 900
    assert (sj.denoise_grasp(far, grasp.moving_object) == sj.denoise(far, "mediapipe21", 30)).all()


@pytest.mark.parametrize(("frames", "fps"), [(1, 30), (2, 120), (50, 60), (20, 15)])
def test_any_length_and_rate_is_cleaned(grasp, frames, fps):
    some, ball = np.arange(frames) * 30 // fps, grasp.moving_object
    ball = replace(ball, rotations=ball.rotations[some], translations=ball.translations[some])
    result = sj.denoise_grasp(grasp.joints[some], ball, fps, key=jax.random.key(0))
    assert error(result, grasp.joints[some]) < 6


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: {"vertices": x.vertices / 1000}, "another unit"),
        (lambda x: {"vertices": x.vertices / 10}, "another unit"),
        (lambda x: {"vertices": x.vertices * 10}, "another unit"),
        (lambda x: {"rotations": x.rotations[1:], "translations": x.translations[1:]}, "127 poses"),
        (lambda x: {"rotations": 2 * x.rotations}, "no rotation"),
        (lambda x: {"faces": x.faces + 1}, "indices"),
        (lambda x: {"translations": x.translations * np.nan}, "missing"),
    ],
)
def test_a_bad_object_is_refused(grasp, change, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.denoise_grasp(grasp.joints, replace(grasp.moving_object, **change(grasp.moving_object)))


def test_poses_are_read_in_each_form(grasp, tmp_path):
    rotations, translations = grasp.moving_object.rotations, grasp.moving_object.translations
    matrices = np.tile(np.eye(4), (128, 1, 1))
    matrices[:, :3] = np.dstack([rotations, translations])
    table = np.column_stack(
        [range(128), Rotation.from_matrix(rotations).as_quat(scalar_first=True), translations]
    )
    np.save(tmp_path / "matrices.npy", matrices)
    np.savez(tmp_path / "arrays.npz", rotations=rotations, translations=translations)
    np.savetxt(tmp_path / "columns.txt", matrices.swapaxes(1, 2).reshape(128, 16))
    np.savetxt(
        tmp_path / "named.csv", table, delimiter=",", header="frame,qw,qx,qy,qz,x,y,z", comments=""
    )
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(np.dstack(read_poses(path)), matrices[:, :3], atol=1e-9)
    np.savetxt(tmp_path / "unnamed.csv", table[:, 1:], delimiter=",")
    with pytest.raises(sj.InputError, match="qx, qy"):
        read_poses(tmp_path / "unnamed.csv")


@pytest.mark.parametrize("suffix", ["obj", "ply", "stl"])
def test_the_command_cleans_two_hands_and_shows_the_object(
    grasp, noisy, cleaned, suffix, tmp_path, browser
):
    ball = grasp.moving_object
    trimesh.Trimesh(ball.vertices / 1000, ball.faces).export(tmp_path / f"ball.{suffix}")
    np.savez(tmp_path / "in.npz", left=noisy, right=noisy * [-1, 1, 1] + 900, fps=30)
    np.savez(tmp_path / "poses.npz", rotations=ball.rotations, translations=ball.translations)
    words = [
        "denoise",
        tmp_path / "in.npz",
        "-o",
        tmp_path / "out.npz",
        "--report",
        tmp_path / "page.html",
    ]
    words += ["--object", tmp_path / f"ball.{suffix}", "--object-poses", tmp_path / "poses.npz"]
    assert main([*map(str, words), "--object-scale", "1000", "--skeleton", "mediapipe21"]) == 0
    assert error(np.load(tmp_path / "out.npz")["left"], cleaned) < 0.5

    page = browser.new_page()
    page.goto((tmp_path / "page.html").as_uri())
    assert "right hand is near the object in 0%" in page.inner_text("#notes")
    assert page.inner_text("#notes").count("touches it in 0%") == 1
    greys = """() => {
        const { width, height } = element("after"), pen = element("after").getContext("2d");
        const { data } = pen.getImageData(0, 0, width, height);
        return data.filter((x, i) => i % 4 == 0 && x > 100).length;
    }"""
    assert page.evaluate(greys) > 2000


def test_the_command_neither_overwrites_nor_ignores_an_option(hand, tmp_path, refusal):
    take, poses = tmp_path / "take.npy", tmp_path / "poses.npy"
    np.save(take, hand)
    np.save(poses, np.tile(np.eye(4), (len(hand), 1, 1)))
    options = ["--object", tmp_path / "ball.obj", "--object-poses", poses]
    assert "is an input" in refusal("denoise", take, "-o", poses, *options)
    assert "need --object" in refusal("denoise", take, "-o", tmp_path / "out.npy", "--samples", 3)


@pytest.fixture(scope="module")
def window(grasp):
    ball = grasp.moving_object
    own = ball.to_own_axes(grasp.joints)[:24]
    points = geneoh.contact_points(own, *MeshSurface(ball.vertices, ball.faces).samples(1000))
    scene = geneoh.Scene(ball.rotations[:24], ball.translations[:24], *points)
    scene = jax.tree.map(jnp.float32, scene)
    return geneoh.canonical(jnp.float32(grasp.joints[:24]), scene), scene


@pytest.mark.parametrize(("start", "passes"), [(400, 400), (400, 40), (5, 40)])
def test_diffusion_with_the_true_score_samples_the_true_distribution(start, passes):
    def true_noise(x, step):
        """For data that is normal, with a mean of 1 and a standard deviation of 0.5."""
        signal, noise = ddpm.signal_and_noise(step)
        return noise * (x - signal) / (0.25 * signal**2 + noise**2)

    data = np.random.default_rng(0).normal(1, 0.5, 5000).astype(np.float32)
    result = ddpm.denoise_via_diffusion(jax.random.key(0), true_noise, data, start, passes)
    np.testing.assert_allclose([result.mean(), result.std()], [1, 0.5], atol=0.05)
    # The further the data is diffused, the less of it the sample remembers.
    kept = np.corrcoef(data, result)[0, 1]
    assert kept > 0.95 if start == 5 else kept < 0.15


def test_the_papers_spatial_stage_averages_what_the_contact_points_propose(window):
    trajectory, scene = window
    stages = PaperStages(width=8, stride=10)
    params = jax.jit(stages.init)(jax.random.key(0), trajectory, scene)
    run = jax.jit(lambda strength: stages.run(params, "spatial", None, trajectory, scene, strength))
    assert error(run(0.0), trajectory) < 0.01
    # Each point's offsets get about as much noise as the hand is large, and Eq. 8 leaves a part.
    size = error(trajectory, trajectory.mean((0, 1)))
    assert 0.05 * size < error(run(1.0), trajectory) < 0.25 * size


def test_a_trajectory_is_fitted_to_its_temporal_relations(window):
    trajectory, scene = window
    shaken = trajectory + 3 + np.random.default_rng(0).normal(0, 2, trajectory.shape)

    @jax.jit
    def fitted(start):
        return fit_to_statistics(start, scene, temporal_statistics(trajectory, scene, 32))

    assert error(fitted(shaken), trajectory) < 0.2 * error(shaken, trajectory)


def test_a_config_from_before_the_papers_design_opens_as_the_shipped_one():
    assert stored_config("geneoh", {"width": 24, "offsets": True}).design == "trajectory"
    with pytest.raises(sj.InputError, match="multiple of 8"):
        GeneOHConfig(design="paper", width=12)


@pytest.mark.slow
def test_the_papers_stages_learn_and_clean_a_grasp(root, tmp_path, grasp, noisy):
    fields = {"data.generated.sequences": 4, "data.generated.frames": 64, "data.window": 32}
    fields |= {"model.width": 16, "model.stride": 50, "train.epochs": 3, "train.epoch_steps": 30}
    fields |= {"train.optimiser": "adam", "train.learning_rate": 0.01}
    train(options_of(root, "geneoh_paper", fields), tmp_path)
    assert log_of(tmp_path)[-1]["validation_loss"] < 0.9 * log_of(tmp_path)[0]["validation_loss"]
    assert set(open_model(tmp_path).variables["params"]) == {*STAGES, "encoder", "decoder"}
    one, other = (
        sj.denoise_grasp(noisy, grasp.moving_object, key=jax.random.key(seed), model=tmp_path)
        for seed in range(2)
    )
    assert 2 < error(one, other) < 100


@pytest.mark.slow
def test_geneoh_learns_from_generated_grasps(root, tmp_path):
    fields = {"data.generated.sequences": 4, "data.generated.frames": 64, "data.window": 32}
    fields |= {"model.width": 4, "train.epochs": 3, "train.epoch_steps": 20}
    train(options_of(root, "geneoh", fields | {"train.optimiser": "adam"}), tmp_path)
    assert log_of(tmp_path)[-1]["validation_loss"] < log_of(tmp_path)[0]["validation_loss"]
    assert set(open_model(tmp_path).variables["params"]) == {*STAGES, "offset"}


@pytest.mark.slow
def test_the_shipped_geneoh_is_evaluated(root, tmp_path):
    fields = {"data.generated.sequences": 20, "model.test_samples": 2}
    table = evaluated(options_of(root, "geneoh", fields), tmp_path)
    assert table["model"]["mpjpe"] < table["untrained"]["mpjpe"]
    assert 0 < table["between samples"]["mpjpe"] < table["model"]["mpjpe"]
    assert table["nearest of 2, gaussian"] != table["model, gaussian"]
    assert table["model"]["mpjpe"] < table["default"]["mpjpe"] < table["input"]["mpjpe"]
    assert table["model"]["slip"] < table["last fit alone"]["slip"]
    assert table["model, gaussian"]["penetration"] < table["input, gaussian"]["penetration"]
