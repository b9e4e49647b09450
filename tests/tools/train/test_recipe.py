"""The real recipe at a tiny size, held to the engine's own arithmetic."""

# ruff: noqa: E402
import shutil

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from echocancel._native import interpreter
from echocancel._native.lanes import load
from echocancel.engine.room.suppressor import gain_rule
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.room.suppressor.layers import FEATURE_LEVELS
from echocancel.engine.room.suppressor.network import MARGIN, infer, new_feature_rows, new_network
from tests.signals import echo, speech, streamed
from tools.compile.standalone import standalone
from tools.train import gains
from tools.train.examples import COMPRESSION
from tools.train.export import engine_reading, read_record
from tools.train.fit import fit, validate
from tools.train.loss import echo_losses, stoi_shortfall
from tools.train.model import Model
from tools.train.recipe import RECIPE
from tools.train.shards import read_calls, shard_path
from tools.train.stages import run_recipe

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def uncompiled_loss():
    """Compiling it would take longer than all of these fits."""
    with torch.compiler.set_stance("force_eager"):
        yield


def tiny(plan):
    kinds = tuple(kind._replace(shards=1, held_out_shards=1, calls=1) for kind in plan.kinds)
    return plan._replace(kinds=kinds, rounds=2, updates=6, calls=2)


TINY = RECIPE._replace(stages=[each._replace(plans=tuple(map(tiny, each.plans))) for each in RECIPE.stages])
PLANS = {plan.name: plan for stage in TINY.stages for plan in stage.plans}


@pytest.fixture(scope="module")
def work(material_folder, tmp_path_factory):
    work = tmp_path_factory.mktemp("work")
    run_recipe(TINY, material_folder, work, work / "out", seed=3, jobs=1)
    return work


@standalone
def step(network, features, of_call):
    infer(network, features, of_call)


@pytest.mark.parametrize("name", TINY.shipped)
def test_the_engine_infers_what_torch_does_from_the_exported_weights(work, name):
    plan = PLANS[TINY.shipped[name]]
    steps = read_calls(work, plan.kinds[0], held_out=True)[0][:300]
    features, of_call = (np.float32(steps[key] / FEATURE_LEVELS) for key in ("features", "call"))
    model = fit(plan, work, 3)
    with torch.no_grad():
        inputs = (torch.tensor(each)[:, None] for each in (features, of_call))
        logits, spoken, _ = model(*inputs, model.new_state(1))
    with engine_reading(work / "out"):
        network, rows, got = new_network(name), new_feature_rows(features.shape[2]), []
    for of_bands, values in zip(features, of_call, strict=True):
        rows[:, MARGIN : MARGIN + BANDS] = of_bands.T
        step(network, rows, values)
        got.append(np.r_[network.logits, network.speech])
    expected = np.c_[logits[:, :, 0].transpose(0, 1).flatten(1), spoken.sigmoid()]
    assert np.abs(got - expected).max() < 0.1 * expected.std(axis=0).mean() + 0.005  # Its layers are bytes.


def test_sizes_that_the_engine_cannot_run_are_refused_before_any_training():
    with pytest.raises(ValueError, match="a multiple of 4"):
        Model(PLANS["draft"].sizes._replace(seen=30))


def test_fitting_lowers_the_loss(work):
    kinds = PLANS["draft"].kinds
    for kind in kinds:  # So few calls teach nothing about others, so it is judged on the ones it has seen.
        for held_out in False, True:
            shutil.copy(
                shard_path(work, kind, False, 0),
                shard_path(work, kind._replace(name=f"seen-{kind.name}"), held_out, 0),
            )
    plan = PLANS["draft"]._replace(
        name="seen", kinds=[kind._replace(name=f"seen-{kind.name}") for kind in kinds], updates=60
    )
    before, after = (
        sum(validate(model, plan, work).values()) for model in (Model(plan.sizes), fit(plan, work, 3))
    )
    assert after < 0.9 * before


def test_each_file_records_its_own_run(work):
    for name, plan in TINY.shipped.items():
        record = read_record(work / "out" / f"{name}.npz")
        losses = validate(fit(PLANS[plan], work, 3), PLANS[plan], work)
        assert record["validation_loss"]["total"] == pytest.approx(sum(losses.values()))
        assert record["seed"] == 3 and record["data"]["speech"] == 12


def test_a_canceller_runs_on_the_new_weights(work):
    far = speech(rng := np.random.default_rng(0), 1)
    mic = echo(rng, far)
    with engine_reading(work / "out"):
        out = streamed(far, mic, 16000, noise_suppression=True)
    assert np.isfinite(out).all() and not np.array_equal(
        out, streamed(far, mic, 16000, noise_suppression=True)
    )


def test_a_fit_that_was_stopped_ends_with_the_same_weights(work):
    whole = PLANS["draft"]._replace(name="stopped", cooling=0)
    expected = fit(whole, work, 3).arrays()
    (work / "stopped.pt").unlink()
    fit(whole._replace(rounds=1), work, 3)
    np.testing.assert_equal(fit(whole, work, 3).arrays(), expected)


def test_a_run_does_not_go_on_with_other_material(material_folder, tmp_path):
    (tmp_path / "data.json").write_text("{}")
    with pytest.raises(ValueError, match="other material"):
        run_recipe(TINY, material_folder, tmp_path, tmp_path / "out", seed=3, jobs=1)


@pytest.mark.parametrize("denoising", [False, True])
def test_the_gain_rule_in_the_loss_is_the_engines(denoising):
    rng = np.random.default_rng(0)
    near, voice, log_power = np.float32(rng.normal(-2, 4, (3, 40, 1, BANDS)))
    spoken = np.float32(rng.normal(0, 2, (40, 1)))
    held, got = gain_rule.new_band_gains(denoising), []
    exponents = gain_rule.DENOISER_EXPONENTS if denoising else gain_rule.VOICE_EXPONENTS
    for index, chance in enumerate(1 / (1 + np.exp(-spoken[:, 0]))):
        chosen = (
            gain_rule.gain_for(load(logits[index, 0], 0), each, float(chance), 1.0)
            for logits, each in ((near, gain_rule.ECHO_EXPONENTS["normal"]), (voice, exponents))
        )
        interpreter.call(gain_rule.set_gains, held, 0, load(np.exp(log_power[index, 0]), 0), *chosen)
        got.append([held.near[:16].copy(), held.voice[:16].copy()])
    (got_near, got_voice), near, voice, spoken, log_power = (
        np.swapaxes(got, 0, 1),
        *map(torch.tensor, (near, voice, spoken, log_power)),
    )
    if denoising:
        pairs = [(got_voice, gains.denoiser_gain(voice, spoken, log_power))]
    else:
        kept, lowered = gains.echo_gains(near, voice, spoken, log_power)
        share = gains.KEPT["normal"]
        pairs = [(got_near, kept), (got_near * np.sqrt(share + (1 - share) * got_voice**2), lowered)]
    for engines, logarithm in pairs:
        assert np.log(engines) == pytest.approx(logarithm[:, 0, :16].numpy(), abs=0.01)


def losses_of(near_logits, speech_logit=0.0, under_db=0):
    """For a voice that speaks all along, `under_db` below what the suppressor is given."""
    error = torch.tensor(np.float32(np.random.default_rng(0).uniform(0.3, 1, (100, 2, BANDS))))
    batch = {
        "error": error,
        "clean": error * 10 ** (-COMPRESSION * under_db / 20),
        **dict.fromkeys(("near", "voice", "mix", "mix_importance"), torch.full(error.shape, 255)),
        "speaking": torch.ones(100, 2, dtype=torch.bool),
        "after_moment": torch.zeros(100, 2, dtype=torch.bool),
    }
    logits = torch.stack([near_logits[:, None, None].expand_as(error), 0 * error, 0 * error])
    return echo_losses(logits, torch.full((100, 2), speech_logit), batch)


def test_only_masks_that_blur_a_voice_count_as_harm():
    assert losses_of(torch.zeros(100))["harm"] < 1e-3  # A steady gain changes no envelope's shape.
    assert losses_of(torch.linspace(-6, 6, 20).repeat(5))["harm"] > 0.05


def test_the_detector_is_hardly_blamed_for_a_voice_that_is_masked():
    clear, heard, masked = (losses_of(torch.zeros(100), -3.0, db)["speech"] for db in (0, 10, 40))
    assert heard == pytest.approx(clear) and masked < 0.2 * clear


def test_a_hole_in_a_voice_costs_stoi_only_with_leakage():
    voice = torch.tensor(np.float32(np.random.default_rng(0).uniform(0, 1, (100, 2, BANDS))))
    holed = voice * torch.where(torch.arange(BANDS) == 4, 0.03, 1)  # This band is a whole third of an octave.
    without, with_it = (stoi_shortfall(holed, voice, torch.ones(100, 2), each).mean() for each in (0, 0.25))
    assert without < 1e-3 and with_it > 0.02
