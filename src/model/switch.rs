//! The state of an app's own sign-in.

super::named_enum! {
    /// Why an app's sign-in is off.
    Switch {
        Off = "off",
        /// Until the first `super_admin` is made.
        Skipped = "skipped",
    }
}
