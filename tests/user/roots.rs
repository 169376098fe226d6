//! Roots that change under a running node.
