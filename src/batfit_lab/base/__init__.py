"""What everything uses: errors, atomic files, settings, the console and text tables."""
