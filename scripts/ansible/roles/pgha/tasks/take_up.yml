---
# No handlers: a failure here must stop the other hosts, and be undone.
- name: Have systemd read the unit's additions # noqa: no-handler
  ansible.builtin.systemd:
    daemon_reload: true
  when: pgha_wrote_unit is changed

- name: Run the pre-flight check
  ansible.builtin.command: pgha config check
  changed_when: false
  check_mode: false

# A member tries a new secret on the others first, and says what is left for a restart.
- name: Reload a member
  ansible.builtin.command: pgha reload
  register: pgha_reload
  changed_when: true
  failed_when: "'keeps its configuration' in pgha_reload.stderr"
  when: pgha_raft.stat.exists and written | length > 0

# A restart leaves PostgreSQL running.
- name: Start the agent, or restart it for what a reload does not cover
  ansible.builtin.systemd:
    name: pgha.service
    enabled: true
    state: "{{ 'started' if written | length == 0 or reloaded else 'restarted' }}"
  vars:
    reloaded: "{{ pgha_reload.rc | default(1) == 0 and 'need a restart' not in pgha_reload.stdout and pgha_wrote_unit is not changed }}"

- name: Require the member to be as well as it was
  ansible.builtin.command: pgha status --format json
  register: pgha_status
  changed_when: false
  until: pgha_status.rc == 0 and pgha_keys.name in (pgha_status.stdout | from_json).members | rejectattr('trouble') | map(attribute='name')
  retries: 20
  delay: 1
  when: pgha_was_well and written | length > 0
