"""What `dsrf selftest` tries and times on a device."""
