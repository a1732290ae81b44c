"""A correction is a settings class with an `apply` method. To add one, write it and name it in `Correction`."""

from typing import Annotated

import pydantic

from dsrf.ode.corrections.jitter import Jitter
from dsrf.ode.corrections.project import Project
from dsrf.ode.corrections.scale import Scale
from dsrf.ode.corrections.search import Search

Correction = Annotated[Project | Search | Jitter | Scale, pydantic.Field(discriminator="name")]
