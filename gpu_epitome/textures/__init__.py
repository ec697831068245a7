"""Block-compressed texture formats, their encoders, and the KTX2 and DDS files that hold them."""
