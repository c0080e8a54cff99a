"""What every part uses: argument checks, seeds, warnings, and the ways into torch."""
