"""All copies as one computation. It gives the numbers of the loop, in a fraction of the time."""
