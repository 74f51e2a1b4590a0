---
- name: Check the variables
  ansible.builtin.assert:
    that:
      - ansible_facts.os_family == 'Debian'
      - ansible_play_hosts_all | difference(groups[pgha_group] | default([])) | length == 0
      - pgha_secret_lines | map('length') | min | default(0) >= 32
    fail_msg: >-
      This role needs Debian or Ubuntu, one cluster in a play and all its hosts in the group {{ pgha_group }},
      and pgha_secret with 32 characters or more. `pgha secret` prints one.
    quiet: true

- name: Install
  ansible.builtin.import_tasks: install.yml

- name: Prepare
  ansible.builtin.import_tasks: prepare.yml

# Each item of a loop is included by itself, so these two go one host at a time.
- name: Configure the hosts but for the primary
  ansible.builtin.include_tasks: configure.yml
  loop: "{{ ansible_play_batch }}"
  loop_control:
    loop_var: pgha_turn
  when: pgha_turn == inventory_hostname and not pgha_is_primary

- name: Configure the primary
  ansible.builtin.include_tasks: configure.yml
  when: pgha_is_primary

- name: Stop if a host has refused its configuration
  ansible.builtin.import_tasks: unbroken.yml

- name: Form the cluster
  ansible.builtin.import_tasks: cluster.yml
  when: pgha_runnable
