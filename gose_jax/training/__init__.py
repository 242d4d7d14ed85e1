"""Running the switch inside someone's training loop: `escape_saddles`."""
