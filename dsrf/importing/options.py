"""What the user says about a checkpoint."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from dsrf.errors import InputError
from dsrf.models.networks.adapter import Call
from dsrf.models.spaces import AnySpace, Array, Images, Points, Space
from dsrf.progress import note
from dsrf.settings import Count, Positive, added, settings


@settings
class ImportSettings:
    """What a checkpoint does not say about itself."""

    factory: str | None = None
    """MODULE:FUNCTION, which returns the network. Not needed for a known layout."""
    shape: tuple[Count, ...] | None = None
    """The shape of one sample: (C, H, W) for images in [-1, 1], (D,) for points, and any other for an array."""
    call: Call = "t,x"
    """The order of the arguments of a factory's network."""
    time_scale: Positive | None = None
    """The network's time runs between 0 and this. By default 1, or a known layout's own."""
    noise_at: Literal[0, 1] | None = None
    """The end of the network's time at which the noise lies. By default 0, or a known layout's own."""
    weights: str = "ema"
    """Which weights to take: "ema" (where the checkpoint has them), "raw", or the key that they lie under."""
    heads: Count | None = None
    """The attention heads of a torchcfm U-Net, which its weights do not show."""
    predicts: Literal["velocity", "noise", "data", "v"] | None = added(None)
    """What the network predicts. By default a flow's velocity, or what a diffusers scheduler says."""
    schedule: str | Path | None = added(None)
    """A diffusion model's noise schedule: linear, scaled-linear, cosine, edm, or a file."""
    classes: Count | None = added(None)
    """The classes of a network that takes a class's number as its third argument."""
    revision: str | None = added(None)
    """The branch, tag or commit of a model on the Hugging Face hub."""
    as_array: bool = added(False)
    """Samples keep their values, even if their shape could be that of images or points."""
    condition: AnySpace | None = added(None)
    """What the network takes as its third argument, in place of a class."""
    parity: str | Path | None = added(None)
    """An .npz file of the owner's own noises and samples, which the import must reproduce."""

    def space(self) -> Space:
        """The space of `shape`. Points and arrays keep the units that the network was trained in."""
        if not self.shape:
            raise InputError(
                "The shape of one sample is needed. Give --shape C,H,W for images, as in 3,32,32, --shape D for "
                "points, or any other for an array."
            )
        match () if self.as_array else self.shape:
            case (channels, height, width):
                return Images(channels, height, width)
            case (size,):
                return Points(mean=(0.0,) * size, scale=(1.0,) * size)
        return Array.unscaled(self.shape)

    def images(self, channels: int, usual_size: tuple[int, int] | None) -> Space:
        """The space of a known layout, whose weights show the channels but not the size."""
        if self.condition:
            raise InputError("This layout's network takes no condition. Leave out --given, or use --factory.")
        if self.shape is None and usual_size:
            note(f"Taking images of {usual_size[0]} x {usual_size[1]}. For another size, give --shape.")
            return replace(self, shape=(channels, *usual_size)).space()
        space = self.space()
        if len(space.shape) != 3 or space.shape[0] != channels:
            raise InputError(
                f"The shape is {self.shape}, but this network takes images of {channels} channel(s). "
                f"Give --shape {channels},HEIGHT,WIDTH."
            )
        return space

    def require_plain_flow(self, *others: str, layout: str) -> None:
        """For a layout whose call, time and classes are known."""
        predicts = () if self.predicts == "velocity" else ("predicts",)
        self.refuse("call", "time_scale", "noise_at", *predicts, "schedule", "classes", *others, layout=layout)

    def refuse(self, *names: str, layout: str) -> None:
        """Stop if any of the named settings was changed: it would have no effect on `layout`."""
        if given := [name for name in names if getattr(self, name) != getattr(ImportSettings(), name)]:
            flags = " and ".join(f"--{name.replace('_', '-')}" for name in given)
            raise InputError(f"{flags} cannot apply to {layout}. Leave {'it' if len(given) == 1 else 'them'} out.")
