"""`dsrf import`."""

from typing import Annotated

from typer import Argument, Option

import dsrf
from dsrf_cli import options as o
from dsrf_cli.terminal import finish, is_leader

_PREVIEW_STEPS = 20


def import_(
    checkpoint: Annotated[str, Argument(help="A checkpoint, a diffusers or lerobot folder, or OWNER/NAME on the hub.")],
    factory: Annotated[str | None, Option(metavar="MODULE:FUNCTION", help="Returns your own network.")] = None,
    shape: Annotated[
        list[str] | None,
        Option(metavar="C,H,W|D|80,T", help="The shape of one sample; a letter is free. NAME=SIZES is an input's."),
    ] = None,
    call: Annotated[
        str | None, Option(metavar="x,A,t,KEY=B", help="The network's arguments: t, x, inputs by name, or None.")
    ] = None,
    time_scale: Annotated[float | None, Option(help="The network's time runs from 0 to this.")] = None,
    noise_at: Annotated[int | None, Option(metavar="0|1", help="The end of its time where the noise lies.")] = None,
    weights: Annotated[str | None, Option(metavar="ema|raw|KEY", help="Which weights; by default ema.")] = None,
    heads: Annotated[int | None, Option(help="The attention heads of a torchcfm U-Net.")] = None,
    predicts: Annotated[str | None, Option(metavar="velocity|noise|data|v", help="What the network predicts.")] = None,
    schedule: Annotated[
        str | None,
        Option(
            metavar="NAME[:START,END,STEPS]|FILE",
            help="A diffusion model's noise schedule: linear, scaled-linear, cosine or edm. A flow's is straight.",
        ),
    ] = None,
    classes: Annotated[int | None, Option(help="The classes of a network that takes a label as well.")] = None,
    revision: Annotated[str | None, Option(help="The branch, tag or commit of a model on the hub.")] = None,
    data: Annotated[str | None, Option(metavar="PATH", help="Its training data, to score against.")] = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    given: Annotated[
        list[str] | None,
        Option(metavar="NAME|PATH", help="Real conditions, under the names in --call. May be repeated."),
    ] = None,
    parity: Annotated[
        str | None,
        Option(metavar="FILE.npz|MODULE:FUNCTION|none", help="Your own sampler or its samples, which dsrf must match."),
    ] = None,
    parity_steps: Annotated[int | None, Option(help="The steps that your sampler takes.")] = None,
    mask: Annotated[
        str | None, Option(metavar="NAME", help="The input that is 1 where a sample is no padding.")
    ] = None,
    observed: Annotated[
        str | None, Option(metavar="VALUES,MASK", help="The inputs with the known values, which samples keep.")
    ] = None,
    temperature: Annotated[float | None, Option(help="Your sampler starts from the noise times this.")] = None,
    clip: Annotated[
        str | None, Option(metavar="LIMIT|LOW,HIGH|none", help="Your sampler clips the predicted data at each step.")
    ] = None,
    range_: Annotated[
        str | None, Option("--range", metavar="LOW,HIGH", help="The data's range; for images by default -1,1.")
    ] = None,
    one_hot: Annotated[bool, Option("--one-hot", help="The network takes its class as a one-hot vector.")] = False,
    null: Annotated[
        list[str] | None, Option(metavar="[NAME=]VALUE|FILE", help='What means "no condition". May be repeated.')
    ] = None,
    guidance: Annotated[float | None, Option(help="Your scale of classifier-free guidance; 1 is none.")] = None,
    guidance_interval: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="The network's times between which you guide.")
    ] = None,
    autoencoder: o.Autoencoder = None,
    stretch: Annotated[bool, Option("--stretch", help="Stretch each picture to its own black and white.")] = False,
) -> None:
    """Make a flow or a diffusion model that was trained elsewhere the base model of a run.

    Example: dsrf import net.pt --factory my_net:build --shape 3,32,32
    """
    from dsrf.importing.autoencoder import is_code
    from dsrf.pipeline.job import Job
    from dsrf.progress import Task
    from dsrf.settings import to_record
    from dsrf.workers import split
    from dsrf_export.writers.forms import form_of

    shapes = {text.rpartition("=")[0] if text.count("=") == 1 else "": text for text in shape or ()}  # The last counts.
    sizes = o.listed(o.joined([shapes[name] for name in sorted(shapes)]))
    how: dict[str, object] = {"factory": factory, "shape": sizes, "call": call, "time_scale": time_scale}
    how |= {"noise_at": noise_at, "weights": weights, "heads": heads}
    how |= {"predicts": predicts, "schedule": schedule, "classes": classes, "revision": revision, "parity": parity}
    how |= {"parity_steps": parity_steps, "mask": mask, "observed": observed, "temperature": temperature, "clip": clip}
    how |= {"range": range_, "stretch": stretch or None, "one_hot": one_hot or None, "null": o.joined(null)}
    how |= {"guidance": guidance, "guidance_interval": guidance_interval, "autoencoder": autoencoder}
    workspace = dsrf.Run(run, device, overwrite, trust_code=factory is not None)  # The user named it just now.
    settings = o.changes(assignments, {"data.path": data, "data.given": o.joined(given), "seed": seed})
    path = dsrf.import_model(workspace, checkpoint, settings, **o.changes(None, how))
    model, picture = workspace.load(path), run / "imported.png"
    count = 16 if len(model.shape) > 1 else 5000
    job = Job.within(workspace, model.spec)
    needs_data = bool(model.spec.conditions) and job.given is None
    if is_leader():
        feed, parts = None if needs_data else job.feed(model.spec), []
        with Task("Drawing samples", count, "samples") as task:
            for rows in split(range(count), min(model.batch_size, count // 4)):
                parts.append(model.rows(rows, 0, _PREVIEW_STEPS, feed))
                task.advance(len(rows))
        form_of(to_record(model.spec.space)).write(iter(parts), count, picture, True)
    next_step = (
        "dsrf run" + " --data DATASET" * needs_data + " --trust-code" * bool(factory or is_code(autoencoder or ""))
    )
    finish(as_json, {"model": path, "picture": picture}, next_step, run)
