//! Shows the answer of `glance df --why` to people.
