---
- name: Check the variables
  ansible.builtin.assert:
    that:
      - ansible_facts.os_family == 'Debian'
      - inventory_hostname in groups[pgha_group] | default([])
      - pgha_secret_lines | map('length') | min | default(0) >= 32
    fail_msg: >-
      This role needs Debian or Ubuntu, every host of the cluster in the group {{ pgha_group }},
      and pgha_secret with 32 characters or more. `pgha secret` prints one.
    quiet: true

- name: Install
  ansible.builtin.import_tasks: install.yml

- name: Configure
  ansible.builtin.import_tasks: configure.yml

- name: Form the cluster
  ansible.builtin.import_tasks: cluster.yml
  when: pgha_runnable
