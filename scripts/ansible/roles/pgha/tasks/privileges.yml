---
- name: Make state_dir
  ansible.builtin.file:
    path: "{{ pgha_keys.state_dir }}"
    state: directory
    owner: postgres
    group: postgres
    mode: "0700"

# pgha renames and makes the data directory itself, so it needs the folder around it.
- name: Look for the folder around the data directory
  ansible.builtin.stat:
    path: "{{ pgha_keys.postgres.data_dir.rstrip('/') | dirname }}"
  register: pgha_data_parent
  when: not pgha_witness | bool

- name: Make the folder around the data directory
  ansible.builtin.file:
    path: "{{ pgha_keys.postgres.data_dir.rstrip('/') | dirname }}"
    state: directory
    owner: postgres
    group: postgres
    mode: "0755"
  when: not pgha_witness | bool and not pgha_data_parent.stat.exists

- name: Make the folder for the unit's additions
  ansible.builtin.file:
    path: /etc/systemd/system/pgha.service.d
    state: directory
    mode: "0755"

- name: Write the unit's additions
  ansible.builtin.template:
    src: unit.conf.j2
    dest: /etc/systemd/system/pgha.service.d/ansible.conf
    mode: "0644"
  register: pgha_unit
  notify: Restart pgha

# No handler: the pre-flight check asks systemd what the unit grants.
- name: Have systemd read the unit's additions # noqa: no-handler
  ansible.builtin.systemd:
    daemon_reload: true
  when: pgha_unit is changed

- name: Look for the watchdog
  ansible.builtin.stat:
    path: "{{ pgha_watchdog_device }}"
    get_checksum: false
  register: pgha_watchdog
  when: pgha_has_watchdog

- name: Give the agent the watchdog
  ansible.builtin.file:
    path: "{{ pgha_watchdog_device }}"
    owner: postgres
  when: pgha_has_watchdog and pgha_watchdog.stat.exists

- name: Give the agent the watchdog after a reboot too
  ansible.builtin.copy:
    dest: /etc/udev/rules.d/60-pgha-watchdog.rules
    content: "KERNEL==\"{{ pgha_watchdog_device | basename }}\", OWNER=\"postgres\"\n"
    mode: "0644"
  when: pgha_has_watchdog and pgha_watchdog.stat.exists
