//! What a seed promises: the same sample in every release, and whatever is asked of it.

mod released;
