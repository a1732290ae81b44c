"""The velocity networks. To add one, write its file and name its settings class in `Network`.

A network is a settings class with a `name` tag and `build(shape, inputs) -> nn.Module`. The module's
`forward(t, x, context)` takes `t` of shape `(batch,)` or `(1,)` and returns a tensor like `x`. It reads its inputs
through the layers of `conditioning`, which make that context.
"""

from typing import Annotated

from pydantic import Field

from dsrf.models.networks.adm import Adm
from dsrf.models.networks.array_net import ArrayNet
from dsrf.models.networks.external import Diffusers, External
from dsrf.models.networks.fourier_mlp import FourierMlp
from dsrf.models.networks.gated_mlp import GatedMlp
from dsrf.models.networks.lean import Lean
from dsrf.models.networks.lerobot import Lerobot
from dsrf.models.networks.mlp import Mlp
from dsrf.models.networks.ncsnpp import Ncsnpp
from dsrf.models.networks.policy_net import PolicyNet
from dsrf.models.networks.table_mlp import TableMlp

Network = Annotated[
    Mlp
    | FourierMlp
    | GatedMlp
    | TableMlp
    | Lean
    | ArrayNet
    | PolicyNet
    | Ncsnpp
    | Adm
    | Diffusers
    | Lerobot
    | External,
    Field(discriminator="name"),
]
