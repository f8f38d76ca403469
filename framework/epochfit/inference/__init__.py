"""The posterior that samplers see: its inner integral, its peak and its diagnostics."""
