//! Clients, their grants and tokens, and the keys that sign what Doorward says of people.
