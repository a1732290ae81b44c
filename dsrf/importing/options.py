"""What the user says about a checkpoint."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator

from dsrf.errors import InputError
from dsrf.models.networks.calling import PLAIN_CALLS
from dsrf.models.spaces import AnySpace, Array, Images, Points, Space
from dsrf.models.spaces.images import USUAL_RANGE
from dsrf.progress import note
from dsrf.settings import Count, NonNegative, Positive, Record, added, settings

OWN_CALL = ("call", "given", "input_shapes", "mask", "observed", "one_hot")
"""The options that only a network of the user's own can have."""
SAMPLING = ("clip", "null", "guidance", "guidance_interval")
"""The options that need an adapter around the network."""
_FLAGS = {"input_shapes": "shape NAME=SIZES"}


def _items(value: Any) -> Any:
    return [item.strip() for item in value.split(",")] if isinstance(value, str) else value


def _size(value: Any) -> Any:
    if isinstance(value, str) and value.isidentifier():
        return value
    with suppress(ValueError, TypeError):
        if (size := int(value)) == float(value) and size > 0:
            return size
    raise ValueError("give a whole number above 0, or a letter for a free axis")


def _rising(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] >= bounds[1]:
        raise ValueError("give the lower end and then the higher, such as 0,1")
    return bounds


def _limits(value: Any) -> Any:
    """One number is the distance from 0 on either side."""
    if value is None or value is False or value == "none":
        return None if value is None else "none"
    ends = _items(value) if isinstance(value, str | list | tuple) else [value]
    low, high, *others = map(float, ends) if len(ends) > 1 else (-float(ends[0]), float(ends[0]))
    if others:
        raise ValueError("give one number, or the lower end and the higher")
    return _rising((low, high))


def _nulls(value: Any) -> Any:
    """A value with no name is under the empty one."""
    if isinstance(value, str):
        value = {name: text for name, _, text in (item.rpartition("=") for item in _items(value))}
    nulls = dict(value) if isinstance(value, dict) else {"": value}
    for name, null in nulls.items():
        nulls[name] = str(null)
        with suppress(ValueError):
            nulls[name] = float(nulls[name])
    return nulls


Dims = tuple[Annotated[int | str, BeforeValidator(_size)], ...]
Interval = Annotated[tuple[float, float], BeforeValidator(_items), AfterValidator(_rising)]


def split_shapes(options: Record) -> Record:
    """`options`, with each `NAME=SIZES` in their `shape` moved to `input_shapes`."""
    if not isinstance(items := _items(options.get("shape")), list | tuple):
        return options
    shapes, name = {"": list[Any]()}, ""
    for item in (part for one in items for part in (_items(one) if isinstance(one, str) else [one])):
        if isinstance(item, str) and "=" in item:
            name, _, item = item.partition("=")
        shapes.setdefault(name, []).append(item)
    return {**options, "shape": shapes.pop("") or None, "input_shapes": shapes | options.get("input_shapes", {})}


@settings
class ImportSettings:
    """What a checkpoint does not say about itself."""

    factory: str | None = None
    """MODULE:FUNCTION, which returns the network. Not needed for a known layout."""
    shape: Dims | None = None
    """The shape of one sample: (C, H, W) for images, (D,) for points, and any other for an array. A letter is free."""
    call: str = "t,x"
    """The arguments of a factory's network in order: t, x, inputs by name and constants, perhaps after KEYWORD=."""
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
    """A diffusion model's noise schedule: a name, a name with its betas and steps, or a file."""
    classes: Count | None = added(None)
    """The classes of a network that takes a class's number as its third argument."""
    revision: str | None = added(None)
    """The branch, tag or commit of a model on the Hugging Face hub."""
    as_array: bool = added(False)
    """Samples keep their values, even if their shape could be that of images or points."""
    condition: AnySpace | None = added(None)
    """What the network takes as its third argument, in place of a class."""
    parity: str | Path | Callable[..., Any] | None = added(None)
    """The owner's own sampler as a function, or an .npz file of its samples, or "none" for no check."""
    parity_steps: Count | None = added(None)
    """The steps that this sampler takes."""
    given: str | None = added(None)
    """The files that hold real rows of the inputs that `call` names."""
    input_shapes: dict[str, Dims] = field(default_factory=dict)
    """The shapes of inputs with free axes of their own."""
    mask: str | None = added(None)
    """The input that is 1 where the state counts, and 0 on its padding."""
    observed: Annotated[tuple[str, str], BeforeValidator(_items)] | None = added(None)
    """The input with the values that are known already, and the input that is 1 there."""
    temperature: Positive = added(1.0)
    """The owner's sampler starts from the noise times this."""
    clip: Annotated[tuple[float, float] | Literal["none"] | None, BeforeValidator(_limits)] = added(None)
    """The owner's sampler clips the predicted data to these at each step. By default, what a scheduler says."""
    range: Interval | None = added(None)
    """The range of the data that the network was trained on. For images it is -1 to 1 by default."""
    stretch: bool = added(False)
    """The owner stretches each picture from its own darkest value to its brightest."""
    one_hot: bool = added(False)
    """The network takes its class as a one-hot vector."""
    null: Annotated[dict[str, float | str], BeforeValidator(_nulls)] = field(default_factory=dict)
    """The number or the file that means "no condition", by input."""
    guidance: NonNegative | None = added(None)
    """The owner's scale of classifier-free guidance. By default 1, which is none, or a known pipeline's own."""
    guidance_interval: Interval | None = added(None)
    """The network's own times between which the owner guides."""

    autoencoder: Annotated[str, BeforeValidator(str)] | None = added(None)
    """The network draws this one's latents: a diffusers folder, a name on the hub, or MODULE:FUNCTION."""

    @property
    def names_inputs(self) -> bool:
        """Whether the network's inputs go by their own names, and not as `condition`."""
        return self.call.replace(" ", "") not in PLAIN_CALLS or bool(self.mask or self.observed)

    @property
    def is_flow(self) -> bool:
        """Whether the flags say that the network is a flow, whatever a scheduler beside it says."""
        has_direction = self.noise_at is not None and not self.schedule
        return self.predicts == "velocity" or self.schedule == "straight" or has_direction

    def dims(self) -> tuple[int | str, ...]:
        if not self.shape:
            raise InputError(
                "The shape of one sample is needed. Give --shape C,H,W for images, as in 3,32,32, --shape D for "
                "points, or any other for an array."
            )
        return self.shape

    def space(self) -> Space:
        """The space of a `shape` with no letters. Points and arrays keep the units that the network was trained in."""
        sizes = tuple(size for size in self.dims() if isinstance(size, int))
        if sizes != self.shape:
            raise InputError("This layout's samples have one size. Give --shape numbers alone, or use --factory.")
        match () if self.as_array else sizes:
            case (channels, height, width):
                return Images(channels, height, width, range=self.range or USUAL_RANGE, stretched=self.stretch)
            case (size,):
                return Points(mean=(0.0,) * size, scale=(1.0,) * size)
        return Array.unscaled(sizes)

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
        conventions = ("time_scale", "noise_at", *predicts, "schedule", "classes")
        self.refuse(*OWN_CALL, *conventions, *SAMPLING, "autoencoder", *others, layout=layout)

    def refuse(self, *names: str, layout: str) -> None:
        """Stop if any of the named settings was changed: it would have no effect on `layout`."""
        if given := [name for name in names if getattr(self, name) != getattr(ImportSettings(), name)]:
            flags = " and ".join(f"--{_FLAGS.get(name, name.replace('_', '-'))}" for name in given)
            raise InputError(f"{flags} cannot apply to {layout}. Leave {'it' if len(given) == 1 else 'them'} out.")
