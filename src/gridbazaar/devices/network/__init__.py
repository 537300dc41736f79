"""The radial network as a device, with its power flow."""
