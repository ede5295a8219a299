"""What all analyses share: their declaration, their outputs, and how they are run."""
