//! Every profile on the real gateway state machine, in virtual time.

mod address_base;
mod aliases;
mod bench;
mod binding;
mod bridge;
mod device_tables;
mod devices;
mod digigate;
mod drop_in;
mod gsd_files;
mod lmp100;
mod lmp100_writes;
mod native;
mod output_rules;
mod pm127_master;
mod pm127_slave;
mod register_map;
mod safe_values;
mod scl;
mod sharing;
mod signature;
mod site;
mod subscribers;
mod trouble;
mod units;
mod unknown_parameters;
