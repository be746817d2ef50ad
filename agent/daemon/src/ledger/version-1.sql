PRAGMA user_version = 1;
CREATE TABLE state (
    tbl TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (tbl, key)
) STRICT;
INSERT INTO state VALUES
('agent', 'clock', '{"boot_id":"b00t","skew":1799999000000000000}'),
('agent', 'policies', '{
  "current":{"loaded":1799999900000000000,"snapshot":{"main":"/etc/rbac/policy.toml","matches":{"/etc/rbac/d/*":["/etc/rbac/d/a"]},"texts":{
    "/etc/rbac/policy.toml":"version = 1\ninclude = [\"d/*\"]\n[roles.viewer]\nuser_limits = { activations = 1, total_time = \"2h\" }",
    "/etc/rbac/d/a":"[roles.payer]\napproval = { by = [\"viewer\"], count = 2 }"}}},
  "previous":{"loaded":1799999800000000000,"snapshot":{"main":"/etc/rbac/policy.toml","matches":{},"texts":{"/etc/rbac/policy.toml":"version = 1"}}},
  "trial_ends":5,"abandoned":null}'),
('progress', 'null', '{"now":1800000000000000000,"sessions":3,"activations":1,"events":2,"requests":1}'),
('sessions', '3', '{"user":"ann","uid":1000,"slot":2,"opened":1799999940000000000,"sealed":true,"confined":false,"ended":false,"doomed":false,
  "activations":[{"role":"viewer","serial":1,"since":1799999940000000000,"expires":9223372036854775807,"drained":1800007140000000000,
    "window":{"from":-9223372036854775808,"until":9223372036854775807}}],
  "wishes":[{"role":"viewer","expires":9223372036854775807}]}'),
('overrides', '"assign viewer to ann"', '[{"id":1,"value":true,"priority":1000001,"since":1799999930000000000,"until":9223372036854775807,"by":"root"}]'),
('pending', '2', '{"due":1800000600000000000,"effect":{"event":"disable payer","lasting":"3mo","priority":0,"by":"trigger 1"}}'),
('requests', '1', '{"user":"ann","role":"payer","reason":"rent","expires":1800003600000000000,"approvers":["bob"],"state":"pending"}'),
('groups', '"ann"', '["staff"]'),
('usage', '["viewer","ann"]', '{"time":0,"activations":1,"running":1,"as_of":1799999940000000000,"renews":9223372036854775807}'),
('seen', '"assign viewer to ann"', 'true');
