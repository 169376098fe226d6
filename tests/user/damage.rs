//! What the store does when its index or its state directory is damaged or lost.
