"""A policy's codecs: the histories that it is given, and the chunks of actions that it makes."""

from dsrf.models.spaces.policy.chunks import Chunks
from dsrf.models.spaces.policy.observations import Frames, Observations
