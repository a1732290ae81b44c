"""Where a flow compresses volume, and how much its paths bend."""

from dsrf.diagnostics.diagnosis import Diagnosis, diagnose
