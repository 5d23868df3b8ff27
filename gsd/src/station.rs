//! What a GSD says about a station.

use crate::Layout;

/// The user bytes that fit in Set_Prm, after its seven standard ones.
pub(crate) const MAX_PARAMETERS: usize = 237;
/// The bytes that fit in any one DP telegram.
pub(crate) const MAX_DATA: usize = 244;
/// The bytes that every diagnosis starts with.
pub(crate) const STANDARD_DIAGNOSIS: usize = 6;

/// The description of a DP slave. Texts are kept as the file has them, padding included.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Gsd {
    /// `Vendor_Name`.
    pub vendor: String,
    /// `Model_Name`.
    pub model: String,
    /// `Revision`.
    pub revision: String,
    /// `Hardware_Release`.
    pub hardware_release: String,
    /// `Software_Release`.
    pub software_release: String,
    /// The station's `Info_Text`.
    pub info_text: String,
    /// `Ident_Number`, which a master repeats in Set_Prm.
    pub ident_number: u16,
    /// `Station_Type = 1`: the file describes a master, so no slave can run from it.
    pub is_master: bool,
    /// The supported rates, ascending.
    pub rates: Vec<Rate>,
    /// `Modular_Station`: the master chooses the modules.
    pub modular: bool,
    /// `Fail_Safe`: in Clear, the master may send no output bytes at all.
    pub fail_safe: bool,
    /// `Sync_Mode_supp`.
    pub sync: bool,
    /// `Freeze_Mode_supp`.
    pub freeze: bool,
    /// `Auto_Baud_supp`.
    pub auto_baud: bool,
    /// `DPV1_Slave`: the first three parameter bytes are the DP-V1 status.
    pub dpv1: bool,
    /// `WD_Base_1ms_supp`: bit 2 of the first parameter byte makes the watchdog count in 1 ms.
    pub watchdog_base_1ms: bool,
    /// `Set_Slave_Add_supp`: a master can change the station's address.
    pub set_slave_address: bool,
    /// `Max_Module`.
    pub max_modules: Option<u16>,
    /// `Max_Input_Len`, in bytes.
    pub max_input_len: Option<u16>,
    /// `Max_Output_Len`, in bytes.
    pub max_output_len: Option<u16>,
    /// `Max_Data_Len`: inputs and outputs together, in bytes.
    pub max_data_len: Option<u16>,
    /// `Max_Diag_Data_Len`, with the six standard bytes.
    pub max_diag_len: Option<u16>,
    /// `Max_User_Prm_Data_Len`: the station's and all modules' parameters together, in bytes.
    pub max_parameter_len: Option<u16>,
    /// `Min_Slave_Intervall`, in units of 100 µs.
    pub min_slave_interval: Option<u16>,
    /// The station's own parameter block. The modules' blocks follow it, in slot order.
    pub parameters: Layout,
    /// The modules, in file order.
    pub modules: Vec<Module>,
    /// `Unit_Diag_Bit` texts, in file order. Bit 0 is the lowest bit of the byte after the
    /// device block's header.
    pub diagnosis_bits: Vec<(u16, String)>,
}

impl Gsd {
    /// The shortest diagnosis that holds every named bit.
    pub(crate) fn diagnosis_len(&self) -> usize {
        let last = self.diagnosis_bits.iter().map(|(bit, _)| *bit).max();
        let header = 1;
        STANDARD_DIAGNOSIS + last.map_or(0, |bit| header + usize::from(bit) / 8 + 1)
    }
}

/// A transmission rate that a station supports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rate {
    /// Bits per second.
    pub baud: u32,
    /// The longest time that the station takes to reply, in bit times, if the file says.
    pub max_tsdr: Option<u16>,
}

impl Rate {
    /// The rates of PROFIBUS DP, ascending.
    pub const STANDARD: [u32; 10] = [
        9_600, 19_200, 45_450, 93_750, 187_500, 500_000, 1_500_000, 3_000_000, 6_000_000,
        12_000_000,
    ];

    /// How keywords spell [`Self::STANDARD`].
    pub(crate) const NAMES: [&str; 10] = [
        "9.6", "19.2", "45.45", "93.75", "187.5", "500", "1.5M", "3M", "6M", "12M",
    ];

    /// A rate with its MaxTsdr in bit times.
    pub fn new(baud: u32, max_tsdr: u16) -> Self {
        Self {
            baud,
            max_tsdr: Some(max_tsdr),
        }
    }
}

/// Something that a master can put in a slot.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Module {
    /// The name that an engineering tool shows.
    pub name: String,
    /// The bytes that stand for it in Chk_Cfg.
    pub identifiers: Vec<u8>,
    /// The block that it adds to Set_Prm.
    pub parameters: Layout,
}

impl Module {
    /// A module with its Chk_Cfg bytes and its Set_Prm block.
    pub fn new(name: impl Into<String>, identifiers: Vec<u8>, parameters: Layout) -> Self {
        Self {
            name: name.into(),
            identifiers,
            parameters,
        }
    }
}
