"""The free spoken digit dataset as padded mel spectrograms, with what a speech decoder is given, and their judge."""

from pathlib import Path

import numpy as np
import torch
from scipy.io import wavfile
from scipy.linalg import sqrtm
from torch import Tensor, nn

BANDS, FRAMES, SEGMENTS = 32, 64, 4
RATE, WINDOW, HOP = 8000, 256, 128
TEST_TAKES, JUDGE_TAKES = 10, 25  # Of each speaker's 50 takes of a digit. The rest train the decoder.

Rows = dict[str, Tensor]


def read(folder: Path) -> dict[str, Rows]:
    """The sets `test`, `judge` and `train`. The prior `mu` stands in for a text encoder: a digit's mean sounds."""
    files = sorted(folder.glob("*.wav"))
    digits, speakers, takes = zip(*(file.stem.split("_") for file in files), strict=True)
    digit, take = (torch.tensor(list(map(int, column))) for column in (digits, takes))
    mels = [_mel(wavfile.read(file)[1]) for file in files]
    lengths = torch.tensor([mel.shape[1] for mel in mels])
    mask = (torch.arange(FRAMES) < lengths[:, None])[:, None].float()
    frames, trains = torch.cat(mels, dim=1), take >= JUDGE_TAKES
    mel = torch.stack(
        [nn.functional.pad((one - frames.mean()) / frames.std(), (0, FRAMES - one.shape[1])) for one in mels]
    )
    sound = digit[:, None] * SEGMENTS + (torch.arange(FRAMES) * SEGMENTS // lengths[:, None]).clamp(max=SEGMENTS - 1)
    counted = (mask[:, 0] > 0) & trains[:, None]
    means = torch.stack([mel.mT[counted & (sound == one)].mean(dim=0) for one in range(10 * SEGMENTS)])
    spks = nn.functional.one_hot(torch.from_numpy(np.unique(speakers, return_inverse=True)[1])).float()
    rows = {"mel": mel, "mask": mask, "mu": (means[sound].mT * mask).contiguous(), "spks": spks, "digit": digit}
    parts = {"test": take < TEST_TAKES, "judge": (take >= TEST_TAKES) & ~trains, "train": trains}
    return {part: {name: values[chosen] for name, values in rows.items()} for part, chosen in parts.items()}


def _mel(wave: np.ndarray) -> Tensor:
    sound = torch.from_numpy(wave / 32768).float()
    power = torch.stft(sound, WINDOW, HOP, window=torch.hann_window(WINDOW), return_complex=True).abs().square()
    pitches = np.log1p(np.fft.rfftfreq(WINDOW, 1 / RATE) / 700)
    centres = np.linspace(0, pitches[-1], BANDS + 2)
    filters = (1 - np.abs(pitches - centres[1:-1, None]) / centres[1]).clip(min=0)
    return (torch.from_numpy(filters).float() @ power + 1e-6).log()[:, :FRAMES]


class Judge(nn.Module):
    """A digit classifier, trained on takes that no generator sees."""

    def __init__(self, rows: Rows) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.ModuleList(nn.Conv1d(size, 64, 5, padding=2) for size in (BANDS, 64, 64))
        self.head = nn.Linear(64, 10)
        optimizer = torch.optim.AdamW(self.parameters(), 1e-3)
        for _ in range(1500):
            at = torch.randint(len(rows["mel"]), (32,))
            optimizer.zero_grad()
            nn.functional.cross_entropy(
                self.head(self(rows["mel"][at], rows["mask"][at])), rows["digit"][at]
            ).backward()
            optimizer.step()
        self.requires_grad_(False)

    def forward(self, mel: Tensor, mask: Tensor) -> Tensor:
        for layer in self.layers:
            mel = layer(mel * mask).relu()
        return (mel * mask).sum(dim=2) / mask.sum(dim=2)

    def scores(self, mel: Tensor, asked: Rows, real: Rows) -> tuple[float, float, float]:
        """The accuracy, and the Fréchet distances of runs of four frames and of this network's features."""
        features = self(mel, asked["mask"])
        accuracy = (self.head(features).argmax(dim=1) == asked["digit"]).float().mean().item()
        frames = _frechet(_runs(mel, asked["mask"]), _runs(real["mel"], real["mask"]))
        return accuracy, frames, _frechet(features, self(real["mel"], real["mask"]))


def _runs(mel: Tensor, mask: Tensor) -> Tensor:
    return mel.unfold(2, 4, 1).transpose(1, 2)[mask[:, 0, 3:] > 0].flatten(1)


def _frechet(first: Tensor, second: Tensor) -> float:
    one, other = (np.cov(rows.numpy(), rowvar=False) + 1e-6 * np.eye(rows.shape[1]) for rows in (first, second))
    shift = (first.mean(dim=0) - second.mean(dim=0)).square().sum().item()
    return shift + float(np.trace(one + other - 2 * sqrtm(one @ other).real))
