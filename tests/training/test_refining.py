import numpy as np
import pytest
import timm
import torch
from PIL import Image
from scipy.spatial.distance import cdist

import dsrf
from dsrf.data import Dataset
from dsrf.interrupts import Interrupted
from dsrf.metrics.layers import image_layers
from dsrf.metrics.neighbours import nearest_images
from dsrf.models.model import Model
from dsrf.models.networks import Lean
from dsrf.models.spaces import Images
from dsrf.models.spec import ModelSpec
from dsrf.training.muon import orthogonalise
from dsrf.training.refine.mmd import FeatureMatch

CPU = torch.device("cpu")
SHORT = {"refine.iters": 6, "refine.batch_size": 34, "refine.reference_count": 200}


@pytest.fixture
def pictures(tmp_path):
    rows = np.random.default_rng(0).integers(0, 256, (220, 6, 10, 1), np.uint8)
    np.savez(tmp_path / "pictures.npz", images=rows, labels=np.arange(220) % 2)
    small = {"train.iters": 2, "distill.iters": 2, "pairs.count": 8, "eval.count": 20, "network.width": 4}
    return {"data.path": str(tmp_path / "pictures.npz"), **small, **SHORT}


def test_the_discrepancy_is_the_unbiased_estimate_and_its_gradient_matches_finite_differences():
    torch.manual_seed(0)
    real, fake = torch.randn(20, 3), torch.randn(6, 3) + 1
    match, rows = FeatureMatch(real), torch.arange(20)
    x, y = match.project(fake).numpy(), match.project(real).numpy()

    def kernel(a, b):
        return sum(np.exp(-(4**i) * cdist(a, b, "sqeuclidean")) for i in range(match._kernels))

    within = [kernel(a, a)[~np.eye(len(a), dtype=bool)].mean() for a in (x, y)]
    loss = match(fake.requires_grad_(), rows)
    (gradient,) = torch.autograd.grad(loss, fake)
    assert loss.item() == pytest.approx(sum(within) - 2 * kernel(x, y).mean(), abs=1e-4)
    nudge = 0.01 * gradient / gradient.norm()
    slope = (match(fake + nudge, rows) - match(fake - nudge, rows)) / 2
    assert slope.item() == pytest.approx((gradient * nudge).sum().item(), rel=0.02)


def test_a_sample_far_from_all_others_gets_no_gradient_from_rounding():
    torch.manual_seed(0)
    match, fake = FeatureMatch(torch.randn(20, 40)), (1000 * torch.randn(6, 40)).requires_grad_()
    assert not torch.autograd.grad(match(fake, torch.arange(20)), fake)[0].any()


def test_muons_update_keeps_the_singular_vectors_and_levels_the_values():
    matrices = torch.randn(2, 40, 20, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    core = left.mT @ orthogonalise(matrices) @ right.mT
    assert (core - torch.eye(20)).abs().max() < 0.35


def test_refinement_passes_a_poor_teacher_class_by_class(tiny, tmp_path):
    labels = np.arange(600) % 2
    rows = np.random.default_rng(0).normal(size=(600, 2)) * [0.5, 2] + 8 * labels[:, None]
    np.savez(tmp_path / "blobs.npz", points=rows, labels=labels)
    run = dsrf.Run(tmp_path / "run", "cpu")
    dsrf.train(run, tiny, {"data.path": str(tmp_path / "blobs.npz"), "train.conditional": True, "network.width": 32})
    settings = {"refine.iters": 250, "refine.batch_size": 128, "refine.lr": 0.02, "pairs.any_class": 0.3}
    base, refined = run.load(), run.load(dsrf.refine(run, settings=settings))
    for label in (0, 1):
        before, after = base.sample(500, label=label, steps=20), refined.sample(500, label=label)
        assert abs(before.std(axis=0)[0] - 0.5) > 1
        np.testing.assert_allclose(after.mean(axis=0), 8 * label, atol=0.5)
        np.testing.assert_allclose(np.subtract(*np.percentile(after, [84, 16], axis=0)) / 2, [0.5, 2], rtol=0.3)
    assert 0.35 < (refined.sample(500, label=2)[:, 0] > 4).mean() < 0.65


def test_smaller_passes_change_nothing_but_rounding(trained):
    whole = dsrf.refine(trained, "base", SHORT)
    split = dsrf.refine(trained, "base", {**SHORT, "resources.micro_batch": 10}, name="split")
    torch.testing.assert_close(trained.load(split).state_dict(), trained.load(whole).state_dict(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(1, 28, 28), (3, 5, 37), (3, 1, 1)])
def test_an_untrained_lean_network_is_the_exact_flow_of_a_gaussian(shape):
    model = Model(ModelSpec(Lean(4), Images(*shape)))
    x0 = model.noise(0, range(2))
    torch.testing.assert_close(dsrf.integrate(model, x0, dsrf.Midpoint(20)).x1, 0.6 * x0, atol=0.01, rtol=0)


def test_the_matched_features_are_the_networks_own(small_resnet, monkeypatch):
    monkeypatch.setattr("dsrf.metrics.layers.has_bf16", lambda device: False)
    images = torch.rand(2, 3, 32, 40) * 2 - 1
    mean, std = (torch.tensor(values).view(3, 1, 1) for values in ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)))
    expected = small_resnet.forward_intermediates(((images + 1) / 2 - mean) / std, intermediates_only=True)[3]
    features = image_layers(Images(3, 32, 40), None, CPU)(images)
    torch.testing.assert_close(features[3], expected.mean(dim=(2, 3)), atol=1e-4, rtol=1e-3)


def test_pictures_are_refined_to_the_same_bits_after_a_stop_and_shown_first(
    small_resnet, pictures, tmp_path, signal_at, messages
):
    stopped, settings = dsrf.Run(tmp_path / "run", "cpu"), {**pictures, "train.conditional": True}
    with signal_at("Training refined", 3), pytest.raises(Interrupted):
        dsrf.run_all(stopped, None, settings)
    assert Image.open(stopped.folder / "preview.png").width > 300
    report = dsrf.run_all(stopped)
    assert "Resuming refined at step 3 of 6." in messages
    assert report.model.read_bytes() == dsrf.refine(stopped, name="calm").read_bytes()
    assert report.scores[0].metric == "frechet_resnet18.a1_in1k_64px"
    page = report.page.read_text()
    assert page.index("beside real images") < page.index("nearest training image") < page.index("<h2>Scores")
    with pytest.raises(dsrf.InputError, match="would flatter"):
        dsrf.evaluate(stopped, ["refined"], {"eval.features": "timm/resnet50.tv_in1k"})


def test_without_a_connection_the_run_says_so_first_and_its_remedy_works(pictures, tmp_path, monkeypatch):
    def offline(*arguments, **keywords):
        raise OSError("no route to host")

    monkeypatch.setattr(timm, "create_model", offline)
    monkeypatch.setattr("dsrf.pipeline.reporting.write_report", lambda content, folder: folder / "report.html")
    run = dsrf.Run(tmp_path / "run", "cpu")
    with pytest.raises(dsrf.InputError, match="--set refine=none --features pixels"):
        dsrf.run_all(run, None, pictures)
    assert not run.folder.exists()
    report = dsrf.run_all(run, None, {**pictures, "refine": "none", "eval.features": "pixels"})
    assert "Scores on pixels show little" in report.verdict
    assert "far from the data" in report.verdict


def test_the_nearest_image_is_found_in_any_batch():
    images = np.random.default_rng(0).integers(0, 250, (3000, 32, 32, 3), np.uint8)
    wanted = images[[2999, 0, 1500]]
    np.testing.assert_equal(nearest_images(wanted + 5, Dataset.from_array(images)), wanted)
