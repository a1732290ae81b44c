"""The `dsrf` command: parse, call the library, print. Nothing here imports torch until a command needs it."""
