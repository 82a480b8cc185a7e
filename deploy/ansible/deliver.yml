# Puts a folder of the control machine on every host. The variables are in docs/deploy.md.
#   ansible-playbook -i hosts deliver.yml -e '{"shiftcast_src": "/data/my model", "shiftcast_dest": "/srv"}'
- name: Deliver a folder with shiftcast
  hosts: "{{ shiftcast_hosts | default('all') }}"
  gather_facts: false
  vars:
    timeout_args: ["--timeout", "{{ shiftcast_timeout | default(600) | string }}"]
    installs: "{{ shiftcast_install | default(false) | bool }}"
    source_path: "{{ ['.' | realpath, shiftcast_src | expanduser] | path_join | normpath }}"
  tasks:
    - name: Check the variables
      ansible.builtin.assert:
        that:
          - shiftcast_src is defined and shiftcast_dest is defined
          - source_path is exists
          - shiftcast_dest is abs
        fail_msg: Set shiftcast_src to a path on this machine, and shiftcast_dest to an absolute path on the hosts.
        quiet: true

    - name: Refuse the variables that push's installer cannot follow
      ansible.builtin.assert:
        that:
          - shiftcast_package is undefined
          - not installs or (shiftcast_prefix is undefined and shiftcast_python is undefined and shiftcast_pip_args is undefined)
        fail_msg: >-
          Set shiftcast_install to true, and remove shiftcast_package, shiftcast_prefix, shiftcast_python and shiftcast_pip_args.
          Each host then gets this machine's shiftcast in ~/.local/share/shiftcast, so install the package that you want here.
          A host uses the Python 3.11 or later on its PATH, and its own pip.conf.
        quiet: true

    - name: Stop here in check mode
      ansible.builtin.meta: end_play
      when: ansible_check_mode

    - name: Deliver, and clean up whatever happens
      block:
        - name: Make a private folder on each host
          ansible.builtin.tempfile: {state: directory, prefix: shiftcast-job-}
          register: job
          changed_when: false

        - name: Push the content
          ansible.builtin.import_tasks: push.yml

      always:
        - name: Remove the private folder
          ansible.builtin.file: {path: "{{ job.path }}", state: absent}
          when: job.path is defined
          changed_when: false
