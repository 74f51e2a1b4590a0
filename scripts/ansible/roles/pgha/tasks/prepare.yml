---
# What a running agent does not notice.
- name: Look whether this host is a member
  ansible.builtin.stat:
    path: "{{ pgha_keys.state_dir }}/raft"
  register: pgha_raft

- name: Compare the secret with a member's own
  when: pgha_raft.stat.exists
  block:
    - name: Read the secret file
      ansible.builtin.slurp:
        src: "{{ pgha_keys.secret_file }}"
      register: pgha_secret_file
      failed_when: false
      no_log: true

    # A member uses its first secret, and accepts all. That must hold both ways.
    - name: Refuse a secret that would cut this member off
      ansible.builtin.assert:
        that: old | length == 0 or old[0] in pgha_secret_lines and pgha_secret_lines[0] in old
        fail_msg: >-
          pgha_secret is not the secret that this member uses. Put the cluster's secret back,
          or change it in the three rounds that docs/install.md describes.
        quiet: true
      vars:
        old: "{{ (pgha_secret_file.content | default('') | b64decode).splitlines() | map('trim') | select | list }}"

- name: Write the superuser's password file
  ansible.builtin.copy:
    dest: /etc/pgha/superuser
    content: "{{ pgha_superuser_password | string }}\n"
    group: postgres
    mode: "0640"
  no_log: true
  diff: false
  when: not pgha_witness | bool and pgha_superuser_password | string | length > 0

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

- name: Make the folder for udev's rules
  ansible.builtin.file:
    path: /etc/udev/rules.d
    state: directory
    mode: "0755"
  when: pgha_has_watchdog and pgha_watchdog.stat.exists

- name: Give the agent the watchdog after a reboot too
  ansible.builtin.copy:
    dest: /etc/udev/rules.d/60-pgha-watchdog.rules
    content: "KERNEL==\"{{ pgha_watchdog_device | basename }}\", OWNER=\"postgres\"\n"
    mode: "0644"
  when: pgha_has_watchdog and pgha_watchdog.stat.exists

- name: Ask the member how it is
  ansible.builtin.command: pgha status --format json
  register: pgha_status
  changed_when: false
  failed_when: false
  check_mode: false
  when: pgha_runnable and pgha_raft.stat.exists

- name: Note how things stand
  ansible.builtin.set_fact:
    pgha_is_primary: "{{ 'member' in status and status.primary == status.member }}"
    pgha_was_well: "{{ 'member' in status and status.member in status.members | rejectattr('trouble') | map(attribute='name') }}"
    pgha_batch: "{{ ansible_play_batch }}"
  vars:
    status: "{{ pgha_status.stdout | default('{}', true) | from_json }}"
