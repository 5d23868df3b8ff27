//! PROFIBUS GSD files.
