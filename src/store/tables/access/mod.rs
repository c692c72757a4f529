//! Who may open each app: groups, ticks and guest links.

mod groups;
mod guest_links;
mod ticks;
