use super::*;

const PING: [u8; 2] = [0xC0, 0];
const PONG: [u8; 2] = [0xD0, 0];

fn message(is_acknowledged: bool) -> Message {
    Message {
        topic: "t".into(),
        payload: "1".into(),
        is_acknowledged,
        is_retained: false,
    }
}

/// A session of MQTT 5 that a broker with these `properties` has accepted.
pub(crate) fn accepted(now: Instant, properties: &[u8]) -> Session {
    let login = Login {
        client_id: "c".to_owned(),
        user: String::new(),
        password: String::new(),
    };
    let mut session = Session::new(now, Version::V5, login, message(true)).unwrap();
    let length = properties.len() as u8;
    let answer = [&[0x20, 3 + length, 0, 0, length], properties].concat();
    assert_eq!(hear(&mut session, now, &answer), [Event::Accepted]);
    session.output().clear();
    session
}

fn hear(session: &mut Session, now: Instant, bytes: &[u8]) -> Vec<Event> {
    session.handle_bytes(now, bytes);
    std::iter::from_fn(|| session.poll_event(now).unwrap()).collect()
}

fn confirmed(changes: usize) -> Event {
    Event::Confirmed {
        changes,
        refusal: None,
    }
}

/// Goes to the deadline, where a ping must be due. Returns that time.
fn next_ping(session: &mut Session) -> Instant {
    let now = session.deadline();
    session.handle_time(now).unwrap();
    assert!(session.output().split().ends_with(&PING));
    now
}

#[test]
fn no_more_messages_are_open_than_the_broker_allows_and_they_are_confirmed_in_order() {
    let now = Instant::now();
    let mut session = accepted(now, &[0x21, 0, 2]);
    for changes in [1, 2] {
        assert!(session.has_room());
        session.cover(changes);
        session.publish(now, message(true)).unwrap();
    }
    assert!(!session.has_room());
    assert_eq!(hear(&mut session, now, &[0x40, 2, 0, 2]), []);
    assert_eq!(
        hear(&mut session, now, &[0x40, 2, 0, 1]),
        [confirmed(1), confirmed(2)]
    );
    assert!(session.has_room());
}

#[test]
fn a_ping_confirms_only_what_went_before_it() {
    let start = Instant::now();
    let mut session = accepted(start, &[]);
    session.cover(3);
    session.publish(start, message(false)).unwrap();
    let now = next_ping(&mut session);
    session.cover(4);
    assert_eq!(hear(&mut session, now, &PONG), [confirmed(3)]);
}

#[test]
fn a_silent_broker_is_given_up_and_an_idle_one_is_not() {
    let start = Instant::now();
    let mut session = accepted(start, &[]);
    for _ in 0..10 {
        let now = next_ping(&mut session);
        hear(&mut session, now, &PONG);
    }
    let unanswered = next_ping(&mut session);
    assert_eq!(session.deadline(), unanswered + PATIENCE);
    assert!(session.handle_time(unanswered + PATIENCE).is_err());
}

#[test]
fn commands_are_not_trusted_from_a_stall_until_the_connection_has_settled() {
    let mut session = accepted(Instant::now(), &[]);
    session.expect_commands(true);
    for _ in 0..10 {
        let now = next_ping(&mut session);
        assert!(session.is_prompt(now));
        hear(&mut session, now, &PONG);
    }
    let back = next_ping(&mut session) + Duration::from_secs(8);
    assert!(!session.is_prompt(back));
    // This answer is as old as the commands behind it.
    hear(&mut session, back, &PONG);
    assert!(!session.is_prompt(back + SETTLING));

    session.handle_time(back).unwrap();
    hear(&mut session, back, &PONG);
    assert!(!session.is_prompt(back));
    assert!(session.is_prompt(back + SETTLING));
}

#[test]
fn a_message_that_the_broker_repeats_is_acknowledged_and_taken_once() {
    let now = Instant::now();
    let mut session = accepted(now, &[]);
    assert_eq!(
        hear(&mut session, now, &[0x32, 7, 0, 1, b't', 0, 9, 0, b'1']).len(),
        1
    );
    assert_eq!(
        hear(&mut session, now, &[0x3A, 7, 0, 1, b't', 0, 9, 0, b'1']),
        []
    );
    assert_eq!(session.output()[..], [0x40, 2, 0, 9, 0x40, 2, 0, 9]);
}
