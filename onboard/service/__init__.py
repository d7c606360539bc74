"""The asyncio shell: devices, transports, radio drivers, systemd, recorder, status."""
