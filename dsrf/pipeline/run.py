from dsrf.pipeline.run_folder import BASE, Run  # noqa: F401
