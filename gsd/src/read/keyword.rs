//! The keywords that the reader knows.

use std::collections::HashMap;
use std::sync::LazyLock;

use crate::{DataType, Rate};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keyword {
    Marker,
    Label(Label),
    Setting(Setting),
    DiagnosisBit,
    OldData,
    OldLen,
    Texts,
    Text,
    EndTexts,
    Definition,
    WholeBytes(DataType),
    Bits,
    TextsRef,
    EndDefinition,
    Module,
    ModuleLen,
    EndModule,
    Constant,
    Reference,
    /// A line that starts with a number, as a module's reference number does.
    Number,
}

/// A station keyword that takes a text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Label {
    Vendor,
    Model,
    Revision,
    Hardware,
    Software,
    Info,
}

/// A station keyword that takes a number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Setting {
    GsdRevision,
    Ident,
    Protocol,
    StationType,
    Modular,
    FailSafe,
    Sync,
    Freeze,
    AutoBaud,
    Dpv1,
    WatchdogBase,
    SetAddress,
    MaxModules,
    MaxInputs,
    MaxOutputs,
    MaxData,
    MaxDiagnosis,
    MaxParameters,
    MinInterval,
    /// With an index into [`Rate::STANDARD`].
    Supports(u8),
    MaxTsdr(u8),
}

/// The standard's spelling comes first where there are two.
static SPELLINGS: LazyLock<Vec<(String, Keyword)>> = LazyLock::new(|| {
    use Keyword as K;
    let fixed = [
        ("#Profibus_DP", K::Marker),
        ("Vendor_Name", K::Label(Label::Vendor)),
        ("Model_Name", K::Label(Label::Model)),
        ("Revision", K::Label(Label::Revision)),
        ("Hardware_Release", K::Label(Label::Hardware)),
        ("Software_Release", K::Label(Label::Software)),
        ("Info_Text", K::Label(Label::Info)),
        ("GSD_Revision", K::Setting(Setting::GsdRevision)),
        ("Ident_Number", K::Setting(Setting::Ident)),
        ("Protocol_Ident", K::Setting(Setting::Protocol)),
        ("Station_Type", K::Setting(Setting::StationType)),
        ("Modular_Station", K::Setting(Setting::Modular)),
        ("Fail_Safe", K::Setting(Setting::FailSafe)),
        ("Sync_Mode_supp", K::Setting(Setting::Sync)),
        ("Freeze_Mode_supp", K::Setting(Setting::Freeze)),
        ("Auto_Baud_supp", K::Setting(Setting::AutoBaud)),
        ("DPV1_Slave", K::Setting(Setting::Dpv1)),
        ("WD_Base_1ms_supp", K::Setting(Setting::WatchdogBase)),
        ("Set_Slave_Add_supp", K::Setting(Setting::SetAddress)),
        ("Max_Module", K::Setting(Setting::MaxModules)),
        ("Max_Input_Len", K::Setting(Setting::MaxInputs)),
        ("Max_Output_Len", K::Setting(Setting::MaxOutputs)),
        ("Max_Data_Len", K::Setting(Setting::MaxData)),
        ("Max_Diag_Data_Len", K::Setting(Setting::MaxDiagnosis)),
        ("Max_User_Prm_Data_Len", K::Setting(Setting::MaxParameters)),
        ("Min_Slave_Intervall", K::Setting(Setting::MinInterval)),
        ("Min_Slave_Interval", K::Setting(Setting::MinInterval)),
        ("Unit_Diag_Bit", K::DiagnosisBit),
        ("User_Prm_Data", K::OldData),
        ("User_Prm_Data_Len", K::OldLen),
        ("PrmText", K::Texts),
        ("Text", K::Text),
        ("EndPrmText", K::EndTexts),
        ("ExtUserPrmData", K::Definition),
        ("Unsigned8", K::WholeBytes(DataType::Unsigned8)),
        ("Unsigned16", K::WholeBytes(DataType::Unsigned16)),
        ("Unsigned32", K::WholeBytes(DataType::Unsigned32)),
        ("Signed8", K::WholeBytes(DataType::Signed8)),
        ("Signed16", K::WholeBytes(DataType::Signed16)),
        ("Signed32", K::WholeBytes(DataType::Signed32)),
        ("BitArea", K::Bits),
        ("Bit", K::Bits),
        ("Prm_Text_Ref", K::TextsRef),
        ("EndExtUserPrmData", K::EndDefinition),
        ("Module", K::Module),
        ("Ext_Module_Prm_Data_Len", K::ModuleLen),
        ("EndModule", K::EndModule),
        ("Ext_User_Prm_Data_Const", K::Constant),
        ("Ext_User_Prm_Data_Ref", K::Reference),
    ];
    let mut all = Vec::from(fixed.map(|(name, keyword)| (name.to_owned(), keyword)));
    for (index, rate) in (0..).zip(Rate::NAMES) {
        all.push((format!("{rate}_supp"), K::Setting(Setting::Supports(index))));
        all.push((
            format!("MaxTsdr_{rate}"),
            K::Setting(Setting::MaxTsdr(index)),
        ));
    }
    all
});

impl Keyword {
    /// Looks up a word that [`fold`] has made.
    pub(super) fn find(folded: &str) -> Option<Self> {
        static FOLDED: LazyLock<HashMap<String, Keyword>> = LazyLock::new(|| {
            SPELLINGS
                .iter()
                .map(|(name, keyword)| (fold(name), *keyword))
                .collect()
        });
        FOLDED.get(folded).copied()
    }

    pub(crate) fn name(self) -> &'static str {
        let spelling = SPELLINGS.iter().find(|(_, keyword)| *keyword == self);
        spelling.map_or("the module's reference number", |(name, _)| name)
    }
}

impl Setting {
    pub(crate) fn name(self) -> &'static str {
        Keyword::Setting(self).name()
    }
}

/// Drops what does not tell keywords apart: `End_Module` and `ENDMODULE` are the same.
pub(super) fn fold(word: &str) -> String {
    word.chars()
        .filter(|c| *c != '_')
        .map(|c| c.to_ascii_lowercase())
        .collect()
}
