"""The thorough search's visits and calibration on the device."""
