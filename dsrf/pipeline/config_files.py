from dsrf.pipeline.config.files import preset_names  # noqa: F401
