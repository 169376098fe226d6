//! Every file is counted, excluded, or under a path that the answer names.
