//! What a user types works, or draws a message.
