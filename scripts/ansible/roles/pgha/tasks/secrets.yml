---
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

- name: Write the secret file
  ansible.builtin.copy:
    dest: "{{ pgha_keys.secret_file }}"
    content: "{{ pgha_secret_lines | join('\n') }}\n"
    group: postgres
    mode: "0640"
  no_log: true
  diff: false
  notify: Take up the changes

- name: Write the superuser's password file
  ansible.builtin.copy:
    dest: /etc/pgha/superuser
    content: "{{ pgha_superuser_password | string }}\n"
    group: postgres
    mode: "0640"
  no_log: true
  diff: false
  when: not pgha_witness | bool and pgha_superuser_password | string | length > 0
