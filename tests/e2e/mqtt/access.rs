//! Passwords and certificates.

use std::process::Command;

use rig::assert_mentions;
use rig::broker::Broker;
use rig::build::succeed;
use rig::gateway::{Drivers, Gateway, Site, outcome};

use super::tables;

const GUARDED_PORT: u16 = 18_831;
const PASSWORD: &str = "correct horse";

/// Makes `NAME.crt` and `NAME.key` in the broker's folder.
fn certificate(broker: &Broker, name: &str, options: &str) {
    let words = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.crt {options}"
    );
    succeed(
        Command::new("openssl")
            .args(words.split_whitespace())
            .current_dir(broker.path("")),
    );
}

/// A site whose bus goes to the guarded port. Its files are those in the broker's folder.
fn site(broker: &Broker, scheme: &str, keys: &str) -> Site {
    let keys = keys.replace("'./", &format!("'{}", broker.path("").display()));
    let url = format!("{scheme}://{}:{GUARDED_PORT}", broker.host);
    let bus = format!("[bus.broker]\ndriver = 'mqtt'\nurl = '{url}'\n{keys}");
    Site::new(Drivers::Bundled, &tables(&bus))
}

#[test]
#[ignore = "needs mosquitto"]
fn a_wrong_password_is_named_and_no_password_is_ever_shown() {
    let mut broker = Broker::stopped();
    let mut passwd = Command::new("mosquitto_passwd");
    succeed(
        passwd
            .args(["-b", "-c"])
            .arg(broker.path("users"))
            .args(["plant", PASSWORD]),
    );
    broker.run(&format!(
        "listener {GUARDED_PORT} {}\npassword_file users",
        broker.host
    ));
    for protocol in ["5", "3.1.1"] {
        std::fs::write(broker.path("secret"), "wrong horse\n").unwrap();
        let keys = format!("protocol = '{protocol}'\nuser = 'plant'\npassword_file = './secret'");
        let site = site(&broker, "mqtt", &keys);
        let mut command = site.command("run site.toml --capture capture.pcapng");
        let mut gateway = Gateway::start(command.env("BUSWAY_LOG", "trace"));
        let refused = gateway.wait_for_bus("broker", "password");
        assert_eq!(refused["state"], "down");
        std::fs::write(broker.path("secret"), format!("{PASSWORD}\r\n")).unwrap();
        gateway.wait_for_bus("broker", "publishing");

        let pages = ["/api/v1/status", "/metrics"].map(|route| gateway.get(route).1);
        gateway.stop();
        let capture = std::fs::read(site.path("capture.pcapng")).unwrap();
        let shown = [pages.concat(), refused.to_string(), gateway.log()].concat();
        assert!(!(shown + &String::from_utf8_lossy(&capture)).contains("horse"));
    }
}

#[test]
fn a_password_in_the_site_file_is_refused_and_not_repeated() {
    for keys in [
        "url = 'mqtt://127.0.0.1'\npassword = 'horse'",
        "url = 'mqtt://plant:horse@127.0.0.1'",
    ] {
        let site = Site::new(
            Drivers::Bundled,
            &tables(&format!("[bus.broker]\ndriver = 'mqtt'\n{keys}")),
        );
        let (code, _, error) = outcome(&mut site.command("check site.toml"));
        assert!(code == 2 && !error.contains("horse"), "{error}");
        assert_mentions(&error, &["password_file"]);
    }
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn tls_works_with_the_right_certificates_and_names_each_wrong_one() {
    let mut broker = Broker::stopped();
    let signed_by = |authority: &str| {
        format!("-CA {authority}.crt -CAkey {authority}.key -addext basicConstraints=CA:FALSE")
    };
    certificate(&broker, "ca", "");
    certificate(&broker, "other-ca", "");
    let own_name = format!("-addext subjectAltName=IP:{}", broker.host);
    certificate(
        &broker,
        "broker",
        &format!("{} {own_name}", signed_by("ca")),
    );
    certificate(&broker, "nameless", &signed_by("ca"));
    certificate(&broker, "client", &signed_by("ca"));
    certificate(&broker, "stranger", &signed_by("other-ca"));
    let listener = |name: &str| {
        format!(
            "cafile ca.crt\ncertfile {name}.crt\nkeyfile {name}.key\nrequire_certificate true\nallow_anonymous true"
        )
    };
    let guarded = format!("listener {GUARDED_PORT} {}\n", broker.host);
    broker.run(&(guarded.clone() + &listener("broker")));

    let identity =
        |cert: &str, key: &str| format!("cert_file = './{cert}.crt'\nkey_file = './{key}.key'\n");
    let (client, trust) = (identity("client", "client"), "ca_file = './ca.crt'\n");
    let right = client.clone() + trust;
    for (scheme, keys, words) in [
        ("mqtts", right.clone(), "publishing to mqtts://"),
        (
            "mqtts",
            client.clone() + "ca_file = './other-ca.crt'",
            "not signed by a trusted authority",
        ),
        (
            "mqtts",
            client.clone() + "ca_file = './client.key'",
            "holds no certificate",
        ),
        ("mqtts", trust.to_owned(), "`cert_file`"),
        (
            "mqtts",
            identity("stranger", "stranger") + trust,
            "accepts `cert_file`",
        ),
        (
            "mqtts",
            identity("client", "stranger") + trust,
            "not the key of `cert_file`",
        ),
        ("mqtt", String::new(), "needs mqtts://"),
    ] {
        site(&broker, scheme, &keys)
            .run()
            .wait_for_bus("broker", words);
    }

    // Without `ca_file`, it trusts what the system trusts.
    let by_system = site(&broker, "mqtts", &client);
    for (authority, words) in [("ca.crt", "publishing"), ("other-ca.crt", "not signed")] {
        let mut command = by_system.command("run site.toml");
        Gateway::start(command.env("SSL_CERT_FILE", broker.path(authority)))
            .wait_for_bus("broker", words);
    }

    broker.kill();
    broker.run(&(guarded + &listener("nameless")));
    site(&broker, "mqtts", &right)
        .run()
        .wait_for_bus("broker", "for another name");
}
