"""What a run costs. `--minutes`, the dry run, tuning's budget and the fallbacks for a slow model all ask the stages."""
