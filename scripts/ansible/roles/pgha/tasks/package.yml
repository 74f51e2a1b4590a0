---
- name: Find the package
  ansible.builtin.assert:
    that: pgha_packages | length == 1
    fail_msg: >-
      {{ pgha_dist | realpath }} must hold one pgha_VERSION_{{ pgha_architecture }}.deb, and has {{ pgha_packages | length }}.
      Run `make dist`, or set pgha_dist.
    quiet: true

- name: Copy the package to the host
  ansible.builtin.copy:
    src: "{{ pgha_packages | first }}"
    dest: /var/cache/pgha.deb
    mode: "0644"
  register: pgha_copy

# An upgrade restarts the agent, and keeps the node file.
- name: Install the package
  ansible.builtin.apt:
    deb: /var/cache/pgha.deb
  when: not (ansible_check_mode and pgha_copy is changed)
