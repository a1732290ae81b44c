"""Models on the Hugging Face hub, named `OWNER/NAME` or `OWNER/NAME:FILE`.

Only settings and weights are fetched, into huggingface_hub's own cache, so no code from there can run.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from dsrf.errors import InputError
from dsrf.importing import folders, lerobot_folder
from dsrf.importing.options import ImportSettings

_NAME = re.compile(r"(?P<repo>\w[\w.-]*/\w[\w.-]*)(:(?P<file>.+))?", re.ASCII)
_FILE_SUFFIXES = (".pt", ".pth", ".ckpt", ".bin", ".safetensors", ".pkl", ".tar")
_CONFIGS = ["model_index.json", "*config.json"]


def is_name(source: str | Path) -> bool:
    """Whether `source` names a model on the hub. What looks like a mistyped path is never sent there."""
    match = _NAME.fullmatch(source) if isinstance(source, str) else None
    return bool(match and not Path(match["repo"]).parent.exists() and not match["repo"].endswith(_FILE_SUFFIXES))


def download(name: str, settings: ImportSettings) -> tuple[Path, dict[str, str]]:
    """The file of weights or a policy's folder, and what the model's lineage records of its origin."""
    repo, _, file = name.partition(":")
    with _fetching(repo, settings.revision) as hub:
        # The settings come first, so that a model that will be refused costs no large download.
        folder = Path(hub.snapshot_download(repo, revision=settings.revision, allow_patterns=_CONFIGS))
        if not (file or settings.factory) and lerobot_folder.find(folder):
            lerobot_folder.read_config(folder)
            hub.snapshot_download(repo, revision=folder.name, allow_patterns=lerobot_folder.FILES)
            return folder, {"hub": repo, "revision": folder.name}
        files = [file] if file else _weight_files(folder, name, settings)
        if not (settings.factory or settings.autoencoder) and (part := folders.autoencoder_part(folder)):
            _fetch_autoencoder(hub, repo, folder, part)
        return _first_of(hub, repo, folder.name, files), {"hub": repo, "revision": folder.name}


def download_autoencoder(repo: str) -> Path:
    """The folder of an autoencoder, or of a pipeline that has one."""
    with _fetching(repo, None) as hub:
        folder = Path(hub.snapshot_download(repo, allow_patterns=_CONFIGS))
        _fetch_autoencoder(hub, repo, folder, folders.autoencoder_part(folder) or ".")
        return folder


def _fetch_autoencoder(hub: Any, repo: str, folder: Path, place: str) -> None:
    _first_of(hub, repo, folder.name, [str(PurePosixPath(place, weights)) for weights in folders.WEIGHTS])


@contextmanager
def _fetching(repo: str, revision: str | None) -> Iterator[Any]:
    try:
        import huggingface_hub as hub
        import huggingface_hub.errors
    except ImportError as error:
        raise InputError(
            f"There is no file {repo}, and a model on the Hugging Face hub needs its library ({error}). "
            "Install it: pip install huggingface_hub."
        ) from error
    try:
        yield hub
    except InputError:
        raise
    except Exception as error:  # The errors of its HTTP library change from release to release.
        raise InputError(_explain(hub.errors, error, repo, revision)) from error


def _weight_files(folder: Path, name: str, settings: ImportSettings) -> list[str]:
    if not settings.factory:
        folders.require_no_text(folder)
    for place in folders.places(settings.weights):
        if (folder / place / "config.json").is_file():
            if not settings.factory:
                folders.read_network_config(folder / place)
            names = [*folders.WEIGHTS, "model.safetensors", "pytorch_model.bin"]
            return [str(PurePosixPath(place, weights)) for weights in names]
    raise InputError(
        f"{name} holds no diffusers UNet2DModel or DiT. Name the checkpoint in it: dsrf import {name}:FILE."
    )


def _first_of(hub: Any, repo: str, commit: str, files: list[str]) -> Path:
    errors = []
    for file in files:
        try:
            return Path(hub.hf_hub_download(repo, file, revision=commit))
        except hub.errors.EntryNotFoundError as error:
            errors.append(error)
    if unreachable := [error for error in errors if isinstance(error, hub.errors.LocalEntryNotFoundError)]:
        raise unreachable[0]
    raise InputError(f"{repo} has no file {files[0]}. Name the checkpoint in it: dsrf import {repo}:FILE.")


def _explain(errors: Any, error: Exception, repo: str, revision: str | None) -> str:
    causes = [error, error.__cause__]

    def caused_by(kind: type) -> bool:
        return any(isinstance(cause, kind) for cause in causes)

    if caused_by(errors.GatedRepoError):
        return f"{repo} is gated. Accept its terms on its page at the Hugging Face hub, then run `hf auth login`."
    if caused_by(errors.RevisionNotFoundError):
        return f"{repo} has no branch, tag or commit '{revision}'. Check --revision."
    # A mirror answers with a status alone.
    statuses = {getattr(getattr(cause, "response", None), "status_code", None) for cause in causes}
    if caused_by(errors.RepositoryNotFoundError) or caused_by(errors.HFValidationError) or statuses & {401, 403, 404}:
        return (
            f"There is no file {repo}, and no such model on the Hugging Face hub. Check the name"
            f"{' and --revision' if revision else ''}. For a private model, run `hf auth login`."
        )
    if caused_by(errors.OfflineModeIsEnabled):
        return f"{repo} is not in the Hugging Face cache, and HF_HUB_OFFLINE is set. Unset it for one import."
    reason = str(causes[1] or error).strip().partition("\n")[0]
    return (
        f"There is no file {repo}, and fetching it from the Hugging Face hub failed: {reason.rstrip('.')}. "
        "Check the connection and try again, or download the model and give its folder."
    )
