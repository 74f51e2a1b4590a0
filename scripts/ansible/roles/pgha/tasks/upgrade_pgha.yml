---
- name: Require a healthy cluster
  ansible.builtin.import_tasks: healthy.yml

- name: Install the package
  ansible.builtin.import_tasks: package.yml

- name: Require a healthy cluster again
  ansible.builtin.import_tasks: healthy.yml
