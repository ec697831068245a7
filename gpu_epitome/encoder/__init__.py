"""From pictures to a verified factoring, by whichever method meets the target in the least memory."""
