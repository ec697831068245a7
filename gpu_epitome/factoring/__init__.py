"""What a factoring is: its layout, pages and map, how it decodes, and how it is stored."""
