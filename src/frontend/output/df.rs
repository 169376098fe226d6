//! Shows the answer of `glance df` to people.
