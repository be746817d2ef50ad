//! Tests that need a boot of their own; xtask gives each module one.

mod beside_selinux;
mod evidence;
mod examples;
mod locked;
mod locked_but_off;
mod locked_server;
mod maintenance;
mod packaged;
mod required;
mod rpm;
mod server;
mod services;
mod shop;
mod soak;
mod tools;

mod without_bpf_lsm {
    use crate::support::*;

    #[test]
    fn the_daemon_refuses_to_start_and_names_the_fix() {
        let test = Test::without_daemon();
        test.write_policy(STANDARD);
        sh("rbacd")
            .exits(2)
            .says("a trial open was not denied")
            .says("boot with lsm=")
            .says("landlock,yama")
            .says(",bpf");
        assert!(daemon::status().is_none());
        sh("ls /sys/fs/bpf/rbacd").succeeds().omits("programs");
        sh("rm -r /sys/fs/bpf/rbacd").succeeds();
        ctl("doctor").exits(1).says("bpf is not among the security modules").says("update-grub");
    }
}

mod without_trampolines {
    use crate::support::*;

    #[test]
    fn doctor_fails_although_the_programs_load() {
        let test = Test::without_daemon();
        test.write_policy(STANDARD);
        ctl("doctor").exits(1).says("cannot attach").says("use Linux 6.12 or later");
        sh("rbacd").exits(2).says("use Linux 6.12 or later");
        // Otherwise the test's end would start a daemon, to empty its policy.
        sh("rm -r /sys/fs/bpf/rbacd").succeeds();
    }
}

mod required_but_off {
    use super::required::{has_reached, install};

    #[test]
    fn boot_1_the_policy_is_required() {
        install("required = true");
    }

    #[test]
    fn boot_2_the_boot_option_is_the_way_out() {
        assert!(has_reached("multi-user.target") && !has_reached("emergency.target"));
        super::packaged::console("root").says("NOTHING IS ENFORCED, because of rbacd=off");
    }
}

mod switched_off {
    use crate::support::*;

    #[test]
    fn the_boot_option_is_a_way_back_in() {
        let test = Test::without_daemon();
        put("secret/file");
        test.write_policy(STANDARD);
        sh("rbacd").succeeds().says("NOTHING IS ENFORCED");
        allowed(read("secret/file"));
        ctl("doctor").succeeds().says("switched off by rbacd=off");
    }
}

mod across_a_reboot {
    use crate::support::*;

    const POLICY: &str = "
        [objects]
        secret = ['/t/0/secret']
        [roles.viewer]
        allow = { secret = ['read'] }
        user_limits = { activations = 2, total_time = '1h' }
        [roles.later]
        enabled = false
        [[triggers]]
        on = 'activate viewer'
        do = 'enable later'
        after = '30m'";

    #[test]
    fn boot_1_a_session_is_running() {
        let test = Test::with_files();
        test.load(POLICY);
        ctl("assign ann viewer").succeeds();
        let mut session = spawn_in("ann", &["viewer"], Parent::pause);
        session.arrives();
        test.write_policy("no longer valid");
        daemon::kill_9();
        // Both must be as they are when the power goes.
        std::mem::forget((test, session));
    }

    #[test]
    fn boot_2_nothing_is_refunded_or_lost() {
        let _test = Test::without_daemon();
        daemon::start();
        denied(read("/t/0/secret/file"));
        assert_eq!(json("sessions"), serde_json::json!([]));
        ctl("overrides")
            .succeeds()
            .says("assign viewer to ann")
            .says("enable later")
            .says("pending");
        let usage = &json("usage --user ann")[0];
        assert_eq!((&usage["activations_left"], &usage["running"]), (&1.into(), &0.into()));
        assert!(usage["seconds_left"].as_u64().unwrap() < 3600);
        in_session("ann", &["viewer"], || allowed(read("/t/0/secret/file")));
        ctl_as("ann", "run --role viewer -- true").exits(125).says("limit of 2 activations");
    }
}
