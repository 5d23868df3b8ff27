// What /api/v1/status gives, as far as the page reads it. Times are seconds since 1970.

interface Status {
  version: string;
  time: number;
  started: number;
  problems: { subject: string; cause: string; since: number }[];
  gateways: Gateway[];
  buses: Bus[];
  events: { time: number; level: string; source: string | null; message: string }[];
}

interface Gateway {
  name: string;
  profile: string;
  controller: string | null;
  address: number | null;
  state: string;
  since: number;
  fault: string | null;
  warnings: string[];
  writes_owed: number;
  lamps: Lamp[];
  parameters: { name: string; value: string }[];
  scan_seconds: number[];
  row_count: number;
  rows: Row[];
  devices: Device[];
}

interface Lamp {
  name: string;
  color: string;
  state: string;
  blinks: number | null;
  meaning: string;
}

interface Device {
  name: string | null;
  bus: string;
  slave: number;
  rows: number;
  failing: number;
}

interface Row {
  name: string;
  bus: string;
  slave: number;
  registers: string;
  plc_offset: string;
  value: string;
  number: number | null;
  quality: string;
  owed_since: number | null;
  last_error: string | null;
  last_error_time: number | null;
}

interface Bus {
  name: string;
  driver: string;
  state: string;
  detail: string;
  restarts: number;
  publishers: string[] | null;
}
